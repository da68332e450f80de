"""RDF4J 4 moves no pattern across a BIND."""

from gnce.optimizer.hazards import Construct
from gnce.optimizer.ordering import Move
from gnce.optimizer.rewriting import Rewriter
from gnce.optimizer.servers import ServerAdapter
from gnce.rdf import terms
from gnce.sparql.algebra import Bind, Part


class _Rewriter(Rewriter):
    keeps_columns = True

    def joined(self, move: Move, part: Part) -> list[Part]:
        return [Bind(terms.number("0"), self.helper_variable()), part]


_UNSAFE = (
    Construct.REPEATED_VARIABLE,
    Construct.PATH,
    Construct.SUBQUERY,
    Construct.UNDEF,
    Construct.INNER_OPTIONAL,
    Construct.MINUS,
    Construct.EXISTS,
    Construct.BIND,
    Construct.UNION,
)
ADAPTER = ServerAdapter(rewriter=_Rewriter, unsafe=_UNSAFE, row_seconds=5e-6, least_gain=5.0)
