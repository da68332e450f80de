"""Virtuoso 7 joins in the written order under a pragma."""

from gnce.optimizer.hazards import Construct
from gnce.optimizer.rewriting import Rewriter
from gnce.optimizer.servers import ServerAdapter


class _Rewriter(Rewriter):
    keeps_columns = True

    def text(self) -> str | None:
        text = super().text()
        return text and f'DEFINE sql:select-option "order" {text}'


_UNSAFE = (
    Construct.REPEATED_VARIABLE,
    Construct.PATH,
    Construct.VALUES,
    Construct.FOREIGN_VARIABLE,
    Construct.EXISTS,
    Construct.INNER_OPTIONAL,
)
# Its own optimizer is good, and hard to foresee. Forcing every order gains as much as it loses.
ADAPTER = ServerAdapter(rewriter=_Rewriter, unsafe=_UNSAFE, row_seconds=2e-7, least_gain=10.0, least_seconds=2.0)
