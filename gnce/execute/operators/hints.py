"""What the joins by value share: each binds a variable to some of the terms that a pattern can give it."""

from collections.abc import Sequence
from typing import NamedTuple

from gnce.execute.evaluation import ROW_WORK, Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import Operator
from gnce.execute.operators.patterns import narrowest_pattern
from gnce.execute.tables import REPLICATE
from gnce.numeric import Array

_KEY_ALLOWANCES = 4
"""What a sample may spend on the keys of one variable. More sees all of them in an earlier round."""


class Candidates(NamedTuple):
    """The distinct terms that a variable can have, or a sample of them."""

    terms: Array
    triples: Array | None
    replicates: Array | int = UNBOUND
    weights: Array | None = None
    """The terms that each stands for. None if all are there."""


class Hint(Operator):
    """It only narrows what a variable can be, in the place of a cross product. The FILTER or BIND that it stands for
    still runs. So it has nothing left to do once all that it `binds` is bound.
    """

    kind, is_simple, can_list = "values", True, False
    beside: Sequence[Operator] = ()
    """The operators of its group. A pattern among them gives the terms that a variable can have."""

    def _candidates(self, evaluation: Evaluation, column: int) -> Candidates | None:
        """All of them. None if no pattern has the column, or a sample cannot afford to list it."""
        if (pattern := narrowest_pattern(self.beside, column)) is None:
            return None
        listing = evaluation.exactly(lambda exact: pattern.listed(exact, column, ()), _KEY_ALLOWANCES)
        return None if listing is None else Candidates(listing.terms, listing.weights)


def affordable_candidates(evaluation: Evaluation, candidates: Candidates, term_work: float) -> Candidates:
    """All, or a sample that favours those with many triples."""
    terms, triples, affordable = (
        candidates.terms,
        candidates.triples,
        _KEY_ALLOWANCES * evaluation.allowance / term_work,
    )
    if evaluation.budget is not None and triples is not None and len(terms) > affordable:
        evaluation.spend(ROW_WORK * len(terms))
        resolution = evaluation.resolution
        with evaluation.apart():
            drawn, _, positions = evaluation.drawn_by(evaluation.start(1), triples, max(int(affordable), 1))
        evaluation.resolution = resolution * float(drawn.weights.mean())
        return Candidates(terms.take(positions), triples.take(positions), drawn.ids[:, REPLICATE], drawn.weights)
    if term_work * len(terms) > evaluation.meter.work_left:
        evaluation.spend(term_work * len(terms))
    return candidates
