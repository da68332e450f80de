"""Turns the user's overrides, from a file and from flags, into checked settings."""

import copy
import difflib
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from gnce.config.settings import Settings
from gnce.errors import GnceError


def setting_keys() -> list[str]:
    keys = []
    for name, field in Settings.model_fields.items():
        inner = getattr(field.annotation, "model_fields", None)
        keys += [f"{name}.{key}" for key in inner] if inner else [name]
    return keys


def parse_config(text: str, location: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise GnceError(f'{location} is not TOML: {error}. A line looks like: preset = "summary"') from None


def parse_assignment(text: str) -> dict[str, Any]:
    """Read KEY=VALUE. The value is TOML, or else a string.

    >>> parse_assignment("train.epochs=5"), parse_assignment("walk.terms=all")
    ({'train.epochs': 5}, {'walk.terms': 'all'})
    """
    key, equals, value = text.partition("=")
    if not equals:
        raise GnceError(f"--set {text} has no value. Write it as KEY=VALUE, such as sample.queries=20000.")
    try:
        return {key.strip(): tomllib.loads(f"value = {value}")["value"]}
    except tomllib.TOMLDecodeError:
        return {key.strip(): value}


def merge_overrides(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten layers of overrides into one dictionary by dotted key. A later layer wins."""
    return {key: copy.deepcopy(value) for layer in layers for key, value in _flatten(layer, "")}


def _flatten(values: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    known = setting_keys()
    for name, value in values.items():
        key = f"{prefix}{name}"
        if key in known:
            yield key, value
        elif isinstance(value, Mapping):
            yield from _flatten(value, f"{key}.")
        else:
            raise GnceError(f"There is no setting {key!r}. {_suggestion(key, known)}")


def _suggestion(key: str, known: list[str]) -> str:
    if key.startswith("sample.shapes."):
        return "Give all the shapes at once, such as sample.shapes='{star = 2, path = 1}'."
    same_name = [other for other in known if other.rpartition(".")[2] == key.rpartition(".")[2]]
    close = same_name or difflib.get_close_matches(key, known, n=1, cutoff=0.6)
    return f"Did you mean {' or '.join(close)}?" if close else f"The settings are: {', '.join(known)}."


def apply_overrides(overrides: Mapping[str, Any]) -> Settings:
    """Build settings from the result of `merge_overrides`. It must hold those under `train` that have no default."""
    nested: dict[str, Any] = {}
    for key, value in overrides.items():
        section, _, name = key.rpartition(".")
        (nested.setdefault(section, {}) if section else nested)[name] = value
    try:
        return Settings(**nested)
    except ValidationError as error:
        problem = error.errors()[0]
        key, rule = ".".join(map(str, problem["loc"])), problem["msg"].removeprefix("Value error, ")
        raise GnceError(f"The setting {key} cannot be {problem['input']!r}: {rule[0].lower()}{rule[1:]}.") from None
