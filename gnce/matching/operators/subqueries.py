"""What the operators share that need all of their input, such as GROUP BY and a subquery's LIMIT."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from gnce.matching.filters.rows import group_rows
from gnce.matching.filters.terms import Terms
from gnce.matching.operators.evaluation import Evaluation
from gnce.matching.operators.joins import Join
from gnce.matching.operators.operator import Operator
from gnce.matching.operators.tables import REPLICATE, Table, blank_table, columns_of
from gnce.matching.operators.values import Rows, join_rows


class Subquery(Operator):
    """Its body runs apart from the table, and the result is then joined with it."""

    def __init__(self, body: Join, correlated: int) -> None:
        """Within EXISTS, it has a result of its own for each binding that the outer row gives to `correlated`."""
        self._body, self._correlated, self.uses = body, correlated, correlated
        self._passed = 0
        """The columns whose bindings may restrict the body."""

    @abstractmethod
    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        """For each of the rows `start`, whose columns it keeps."""

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        given = self._correlated & evaluation.given
        passed, wanted = self._passed & table.sure | given, self.binds & (needed | table.bound) | given | 1 << REPLICATE
        key = self, wanted, evaluation.budget
        with evaluation.apart():
            thinnings, (result, was_thinned) = evaluation.thinnings, evaluation.results.get(key, (None, False))
            if passed or result is None:
                result = self._result(evaluation, distinct_rows(evaluation, table, passed), wanted).merged(wanted)
                if not passed:
                    evaluation.results[key] = result, evaluation.thinnings > thinnings
            elif was_thinned:
                evaluation.thinnings += 1
        columns = columns_of(wanted & (result.bound | 1 << REPLICATE))
        rows = Rows(columns.tolist(), result.ids.take(columns, axis=1), result.sure & wanted, result.weights)
        return join_rows(evaluation, table, rows, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return 1.0 if self.binds & table.sure else self._body.fan_out(evaluation, evaluation.start(table.width), rival)


def distinct_rows(evaluation: Evaluation, table: Table, columns: int) -> Table:
    """A row of weight 1 for each binding of columns that the table always binds, with nothing else bound."""
    places = columns_of(columns)
    firsts = group_rows(table.ids, places)[1]
    distinct = blank_table(len(firsts), table.width, evaluation.dtype).binding(0, columns)
    distinct.ids[:, places] = table.ids.take(firsts, axis=0).take(places, axis=1)
    return distinct


def in_fixed_order(rows: Table, columns: int, terms: Terms) -> Table:
    """Sorted by their terms in these columns, so that an estimate and a count agree wherever they may choose."""
    keys = rows.ids[:, columns_of(columns & rows.bound)]
    if (is_computed := keys >= terms.term_count).any():  # Their ids tell only which was computed first.
        computed, places = np.unique(keys[is_computed], return_inverse=True)
        texts = np.array([terms.text(term) for term in computed.tolist()], object)
        keys[is_computed] = terms.term_count + texts.argsort().argsort().take(places)
    return rows.take(np.lexsort(keys.T)) if keys.size else rows
