"""Queries with much to reorder, and a planner that may choose any order."""

import random

from gnce.optimizer.sizes import Sizes
from gnce.optimizer.subqueries import Subqueries
from tests.random_queries import QueryDrawer


def plan_at_random(monkeypatch):
    def size(*key):
        return 10 ** random.Random(repr(key)).uniform(3, 6)

    monkeypatch.setattr(Subqueries, "sizes", lambda self, subsets: {n: size(n, self._query) for n in subsets})
    monkeypatch.setattr(Subqueries, "confirm", lambda *_: None)
    monkeypatch.setattr(Sizes, "_ask", lambda self, steps, last: size(steps, last, self.steps.atoms))


class JoinDrawer(QueryDrawer):
    def end(self):
        return "[]" if self._draw.random() < 0.04 else super().end()

    def triple(self):
        """Seldom with a variable twice, which several engines get wrong."""
        text = super().triple()
        while (atoms := text.split())[0] == atoms[2] and self._draw.random() < 0.95:
            text = super().triple()
        return text

    def group(self, depth):
        parts = [self.triple() for _ in range(self._draw.randint(1, 2))]
        for _ in range(self._draw.randint(0, 2)):
            parts.insert(self._draw.randint(self._draw.random() < 0.85, len(parts)), self.part(depth))
        return f"{{ {' '.join(parts)} }}"

    def select(self, depth=3, is_inner=False):
        """At times with what a SELECT computes or joins after its WHERE clause."""
        if self._draw.random() < 0.75:
            return super().select(depth, is_inner)
        where, key, value, name = self.group(depth), self.variable(), self.variable(), self.new_variable()
        return self._one_of(
            f"SELECT {key} (isIRI({value}) AS {name}) {where}",
            f"SELECT {key} (COUNT(STR({value})) AS {name}) {where} GROUP BY {key}",
            f"SELECT {name} {where} GROUP BY (isIRI({value}) AS {name})",
            f"SELECT * {where} {self.values()}",
        )

    def query(self, depth):
        return self._one_of(lambda: self.select(depth), lambda: f"SELECT * {self.group(depth)}")
