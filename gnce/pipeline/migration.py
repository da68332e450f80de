"""The migration of a work directory from format 1 to format 2.

Only the index differs. Its parts go into a new folder, and then one write of workdir.json switches to them. So a killed
run leaves one format or the other intact, and at worst a folder that the next run removes. Published models stay as
they are.
"""

import logging
import uuid
from dataclasses import replace

from gnce.index.parts import PartWriter
from gnce.index.repacking import repack
from gnce.storage.catalog import CATALOG
from gnce.storage.facts import IndexFacts
from gnce.storage.state import FORMAT_VERSION
from gnce.storage.workdir import Workdir

_log = logging.getLogger(__name__)


def migrate(workdir: Workdir) -> None:
    """Bring a work directory to the current format, unless it has that already. The caller must hold its lock."""
    state, store, folder = workdir.state, workdir.store, None
    if state.format_version == FORMAT_VERSION:
        return
    _log.info(f"Moving {store} from format {state.format_version} to {FORMAT_VERSION}.")
    if state.index and store.names(state.index):
        folder = f"index/{uuid.uuid4().hex[:20]}"
        store.write(f"{folder}/{CATALOG}", repack(workdir.index(), PartWriter(store, folder)).to_json())
        if state.has_run(IndexFacts):
            state.amend(replace(state.facts(IndexFacts), folder=folder))
    state.format_version = FORMAT_VERSION
    workdir.use_index(folder)
