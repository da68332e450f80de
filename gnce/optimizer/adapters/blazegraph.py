"""Blazegraph 2.1 joins in the written order under a hint."""

from dataclasses import replace

from gnce.optimizer.hazards import Construct
from gnce.optimizer.rewriting import Rewriter
from gnce.optimizer.servers import ServerAdapter
from gnce.sparql.algebra import Group, Triple
from gnce.sparql.dialects import WELL_KNOWN_PREFIXES

_HINT = Triple(f"<{WELL_KNOWN_PREFIXES['hint']}Query>", f"<{WELL_KNOWN_PREFIXES['hint']}optimizer>", '"None"')


class _Rewriter(Rewriter):
    keeps_columns = True

    def clause(self, where: Group) -> Group:
        return replace(where, parts=(_HINT, *where.parts))


_UNSAFE = (
    Construct.REPEATED_VARIABLE,
    Construct.EMPTY_PATH,
    Construct.BIND,
    Construct.MINUS,
    Construct.UNDEF,
    Construct.INNER_OPTIONAL,
    Construct.EXISTS,
)
ADAPTER = ServerAdapter(rewriter=_Rewriter, unsafe=_UNSAFE, row_seconds=2e-6, least_gain=5.0)
