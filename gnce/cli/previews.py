"""What `gnce preview` prints."""

import json
import logging
from collections.abc import Sequence

from gnce.config.overrides import apply_overrides, merge_overrides, parse_assignment, parse_config
from gnce.errors import GnceError
from gnce.ingest.previews import previews_of
from gnce.rdf.files import read_text
from gnce.storage.locations import Location, local_path

_ANY_TRAINING = {"train.epochs": 1, "train.batch_size": 1, "train.learning_rate": 1}
"""In place of a preset's defaults, which take a second to import."""


def print_previews(
    graph: Sequence[Location], config: Location | None, assignments: Sequence[str], as_json: bool
) -> None:
    in_file = parse_config(read_text(config), config) if config else {}
    settings = apply_overrides(merge_overrides(_ANY_TRAINING, in_file, *map(parse_assignment, assignments)))
    tables = logging.getLogger("gnce.ingest.preparing")
    tables.addFilter(is_new := lambda record: not record.getMessage().startswith("Read "))  # It would say it twice.
    try:
        for name in map(str, graph):
            if name.startswith("table:"):
                raise GnceError(f"{name} can be read only with Spark. `gnce ingest` shows its first triples.")
            for found in previews_of(str(local_path(name) or name), settings):
                lines = [f"{found.name} is {found.format}.", *(f"  {' '.join(own)[:300]}" for own in found.triples)]
                lines += [f"  Rejected: {problem}" for problem in found.problems]
                print(json.dumps(found._asdict()) if as_json else "\n".join(lines))
    finally:
        tables.removeFilter(is_new)
