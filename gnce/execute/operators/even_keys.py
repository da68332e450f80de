"""Whole groups, by drawing the terms of one key evenly. A sample of rows would rarely meet the small ones."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.expressions import Extend
from gnce.execute.operators.joins import Join
from gnce.execute.operators.patterns import Pattern, narrowest_pattern
from gnce.execute.tables import Table, table_of
from gnce.logical_plan.nodes import members
from gnce.numeric import Array

_DRAWN_BUDGETS = 4
"""About so many budgets of triples have the drawn terms. More lowers the variance, and more often takes too long."""
_ALLOWANCES, _TRIES, _FEWER = 2, 3, 8
"""The work for each part of the draw; and how often it is tried, each time with so many times fewer terms."""
_ONLY_WAY_SHARE = 0.25
"""Of the work that is left, for computing a key's terms where nothing else sees a group whole. More guesses fewer
aggregates, and wastes more where it fails."""


class EvenDraw(NamedTuple):
    """All rows of some terms of one key. Each of its terms with few triples had the same `chance`."""

    place: int
    terms: Array
    """All that it can have, ascending."""
    triples: Array
    most_triples: int
    chance: float
    rows: Table

    def is_eligible(self, table: Table) -> Array:
        is_light: Array = self.triples.take(self.terms.searchsorted(table.ids[:, self.place])) <= self.most_triples
        return is_light


class _Key(NamedTuple):
    place: int
    pattern: Pattern
    source: int
    """The pattern's column, as a bit, that is the key or from which it is computed."""
    computation: Extend | None


def _finest_key(body: Join, keys: int) -> _Key | None:
    """The one that cuts the rows finest: it has many terms, and few hubs, whose rows would be too many to draw."""
    found = []
    for place in members(keys & ~body.hides):
        binders = [own for own in body.operators if own.binds >> place & 1]
        computation = binders[0] if len(binders) == 1 and type(binders[0]) is Extend else None
        source = computation.node.reads if computation else 1 << place
        is_usable = source.bit_count() == 1 and not source & body.hides and (not computation or computation.requires)
        if is_usable and (pattern := narrowest_pattern(body.operators, source)):
            found.append(_Key(place, pattern, source, computation))
    return max(found, key=lambda key: key.pattern.effective_count(key.source), default=None)


class _KeyTerms(NamedTuple):
    sources: Array
    """The terms in the pattern's column."""
    places: Array | None
    """Of each source's key among the `terms`. None where the sources are the keys."""
    terms: Array
    triples: Array


def _terms_of(key: _Key, evaluation: Evaluation) -> _KeyTerms | None:
    sources, triples, _ = key.pattern.listed(evaluation, key.source, ())
    if triples is None or not len(sources):
        return None
    if key.computation is None:
        return _KeyTerms(sources, None, sources, triples)
    table, computed = table_of(key.source, sources, evaluation.setting.width).numbered(), np.full(len(sources), UNBOUND)
    for part in key.computation.run(evaluation, table, -1):
        computed[part.ids[:, -1]] = part.ids[:, key.place]
    terms, places = np.unique(computed, return_inverse=True)
    return _KeyTerms(sources, places, terms, np.bincount(places, triples))


def _all_rows(body: Join, columns: int, keys: Table, evaluation: Evaluation) -> Table:
    return evaluation.collected(body.run(evaluation, keys, columns), columns, keys.width)


class EvenKeys:
    """Keeps a computed key's terms from round to round, since they take far longer than a draw."""

    def __init__(self) -> None:
        self._computed: dict[_Key, _KeyTerms | None] = {}

    def _listed(self, evaluation: Evaluation, key: _Key, is_only_way: bool) -> _KeyTerms | None:
        if key.computation and is_only_way and evaluation.may_weigh and key not in self._computed:
            work = _ONLY_WAY_SHARE * evaluation.work_left
            if key.computation.term_work * key.pattern.distinct_count(key.source) < work:
                self._computed[key] = listed = evaluation.within(work, partial(_terms_of, key))
                evaluation.meter.hold(sum(array.nbytes for array in listed or () if array is not None))
        return self._computed.get(key) or evaluation.exactly(partial(_terms_of, key), _ALLOWANCES)

    def draw(
        self, evaluation: Evaluation, body: Join, keys: int, columns: int, width: int, is_only_way: bool
    ) -> EvenDraw | None:
        """Its rows have the `columns`. None if no key comes from a triple pattern, or even a few terms take too long.

        `is_only_way` says that the groups' aggregates would otherwise be guessed, which is worth more work.
        """
        key, budget = _finest_key(body, keys), evaluation.budget
        listed = key and self._listed(evaluation, key, is_only_way)
        if not (key and budget and listed):
            return None
        sources, places, terms, triples = listed
        tried = triples[:: len(triples) // budget + 1]
        count = min(_DRAWN_BUDGETS * budget / max(tried[tried <= budget].sum() / len(tried), 0.25), len(terms))
        for _ in range(_TRIES):
            count, shift, is_drawn = max(int(count), 1), evaluation.generator.random(), np.zeros(len(terms), np.bool_)
            drawn = ((np.arange(count) + shift) * (len(terms) / count)).astype(np.int64)
            is_drawn[drawn] = triples.take(drawn) <= budget
            start = table_of(key.source, sources[is_drawn if places is None else is_drawn.take(places)], width)
            if (rows := evaluation.exactly(partial(_all_rows, body, columns, start), _ALLOWANCES)) is not None:
                return EvenDraw(key.place, terms, triples, budget, count / len(terms), rows)
            count /= _FEWER
        return None
