"""A run's settings: the user's overrides, over the preset's defaults."""

from collections.abc import Iterable, Mapping
from typing import Any

from gnce.config.overrides import apply_overrides, merge_overrides, parse_config
from gnce.config.settings import Settings
from gnce.estimator.presets import preset_named
from gnce.ingest.sources import names_of
from gnce.rdf.files import read_text
from gnce.storage.locations import Location


def gather_overrides(
    config: Location | None,
    settings: Mapping[str, Any],
    preset: str | None = None,
    exclude: Location | Iterable[Location] = (),
) -> dict[str, Any]:
    """Return the user's settings by dotted key. `preset` wins over `settings`, and those over the file `config`."""
    in_file = parse_config(read_text(config), config) if config else {}
    overrides = merge_overrides(in_file, settings, {"preset": preset} if preset else {})
    listed = overrides.get("sample.exclude", [])
    if excluded := names_of([*map(str, listed if isinstance(listed, list | tuple) else [listed]), *names_of(exclude)]):
        overrides["sample.exclude"] = excluded
    return overrides


def resolve_settings(overrides: Mapping[str, Any]) -> Settings:
    """Return the checked settings: the overrides, with their preset's defaults for the rest."""
    preset = preset_named(str(overrides.get("preset", Settings.model_fields["preset"].default)))
    return apply_overrides(merge_overrides(preset.defaults, overrides))
