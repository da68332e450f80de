"""gnce 0.1 changed the live model without a note in the state. This reads what it left out from the history."""

from gnce.lifecycle.stored_settings import adopt_preset
from gnce.storage.decisions import read_decisions
from gnce.storage.state import Rollback
from gnce.storage.workdir import STATE, Workdir, manifest_of, published_versions


def upgraded(workdir: Workdir) -> Workdir:
    """Amends its state, unless that was saved by a later release, which always writes the key `rollback`."""
    state, live = workdir.state, workdir.live_version()
    if live is None or "rollback" in (workdir.read(STATE) or {}) or live not in (known := published_versions(workdir)):
        return workdir
    ended_well = (decision for decision in read_decisions(workdir) if decision.outcome not in ("failed", "refused"))
    decisions = [decision for decision in ended_well if decision.command in ("rollback", "update")]
    is_rolled_back = any((last.outcome, last.live) == ("rolled_back", live) for last in decisions[-1:])
    if is_rolled_back:  # The newest model tells which graph the tables then held.
        state.rollback = Rollback(version=live, graph=manifest_of(workdir, known[-1]).graph.signature)
    manifest = manifest_of(workdir, live)
    # The stored preset may also be that of a run which is not finished. It stays, unless it would give triples away.
    if is_rolled_back or manifest.preset == "compact":
        adopt_preset(state, manifest)
    return workdir
