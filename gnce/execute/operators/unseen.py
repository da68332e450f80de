"""How many distinct bindings a sample stands for, where they cannot be looked up again to count their rows."""

from typing import NamedTuple

import numpy as np

from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.tables import REPLICATE, REPLICATES, Table, columns_of
from gnce.numeric import Array


class Bindings(NamedTuple):
    """The distinct bindings of some columns in a sample, in the order of their first rows."""

    of_rows: Array
    firsts: Array
    hits: Array
    weights: Array
    is_single: Array
    """Whether it was drawn once, and is in no row that was kept for certain."""
    stand_for: Array
    """Each stands for itself, and a single one also for a share of the unseen, by its weight."""


def with_unseen(sample: Table, columns: int, strata: int = 0) -> Bindings:
    """By Chao and Lin's estimate, apart for each binding of the columns `strata`. With f1 and f2 the bindings that were
    drawn once and twice:

        unseen = f1^2 / (2 * f2 + f1 / (the mean weight of those drawn once - 1))
    """
    of_rows, firsts = group_rows(sample.ids, columns_of((columns | strata) & sample.bound))
    stratum = group_rows(sample.ids.take(firsts, axis=0), columns_of(strata & sample.bound))[0]
    hits, is_drawn = np.bincount(of_rows), np.bincount(of_rows, sample.ids[:, REPLICATE] == UNBOUND) == 0
    is_single, weights = is_drawn & (hits == 1), np.bincount(of_rows, sample.weights)
    once, twice = np.maximum(np.bincount(stratum, is_single), 1), np.bincount(stratum, is_drawn & (hits == 2))
    weight = np.bincount(stratum, is_single * weights)
    unseen = once * once / (2 * twice + once / np.maximum(weight / once - 1, 1e-9) + (twice == 0) * (once < REPLICATES))
    share = (unseen / np.maximum(weight - once, 1e-9)).take(stratum)
    return Bindings(of_rows, firsts, hits, weights, is_single, 1 + is_single * np.maximum(weights - 1, 0) * share)
