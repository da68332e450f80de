"""Small random graphs, and nested queries over them. Few terms and variables, so that scopes often clash."""

import random
from typing import NamedTuple

NODES = [f"<urn:n{number}>" for number in range(5)]
PREDICATES = [f"<urn:p{number}>" for number in range(3)]
_INTEGER = "<http://www.w3.org/2001/XMLSchema#integer>"
LITERALS = [*(f'"{number}"^^{_INTEGER}' for number in (1, 2, 3)), '"a"', '"ab"@en']
VARIABLES = ["?a", "?b", "?c", "?d"]


def random_graph(seed, triples=30, nodes=NODES):
    """Every term that a query may name is a node: pyoxigraph has no empty path from one that is not."""
    draw = random.Random(seed)
    ends = [*nodes, *nodes, *LITERALS]
    drawn = {(draw.choice(nodes), draw.choice(PREDICATES), draw.choice(ends)) for _ in range(triples)}
    return drawn | {(NODES[0], "<urn:all>", term) for term in (*NODES, *LITERALS)}


class QueryDrawer:
    def __init__(self, seed):
        self._draw, self._names = random.Random(seed), 0

    def _one_of(self, *makers):
        maker = self._draw.choice(makers)
        return maker if isinstance(maker, str) else maker()

    def variable(self):
        return self._draw.choice(VARIABLES)

    def new_variable(self):
        self._names += 1
        return f"?x{self._names}"

    def term(self):
        return self._draw.choice(NODES + LITERALS)

    def end(self):
        return self.variable() if self._draw.random() < 0.85 else self._draw.choice(NODES)

    def inner_path(self, depth=2):
        """With no | or ! outside a repetition, whose duplicates pyoxigraph drops."""
        if depth == 0 or self._draw.random() < 0.4:
            return self._draw.choice(PREDICATES)
        first, second = self.inner_path(depth - 1), self.inner_path(depth - 1)
        predicate = self._draw.choice(PREDICATES)
        forms = f"({first}|{second})", f"({first}/{second})", f"(^{first})", f"({first}{self._one_of(*'?*+')})"
        return self._one_of(*forms, f"(!{predicate})", f"(!(^{predicate}|<urn:all>))")

    def triple(self):
        chance = self._draw.random()
        if chance < 0.15:
            return f"{self.end()} {self.inner_path()}{self._one_of(*'?*+')} {self.end()} ."
        return f"{self.end()} {self.variable() if chance < 0.2 else self._draw.choice(PREDICATES)} {self.end()} ."

    def condition(self, depth):
        a, b = self.variable(), self.variable()
        plain = (
            *(f"{a} {operator} {other}" for operator in ("=", "!=") for other in (b, self.term())),
            f"{a} < 3",
            f"BOUND({a})",
            f"!BOUND({a})",
            f"isIRI({a})",
            f"{a} IN ({self._draw.choice(NODES)}, {self._draw.choice(NODES)})",
            f'CONTAINS(STR({a}), "{self._one_of("1", "a")}")',
        )
        if depth == 0 or self._draw.random() < 0.6:
            return self._one_of(*plain)
        return self._one_of(
            lambda: f"({self.condition(depth - 1)} {self._one_of('&&', '||')} {self.condition(depth - 1)})",
            lambda: f"{self._one_of('', 'NOT ')}EXISTS {self.plain_group(depth - 1)}",
        )

    def plain_group(self, depth):
        """For EXISTS, where the standard does not say what MINUS, VALUES and subqueries mean."""
        first = f"{self.variable()} {self._draw.choice(PREDICATES)} {self.end()} ."
        return f"{{ {first} {self._one_of('', self.triple, lambda: f'FILTER({self.condition(depth)})')} }}"

    def values(self):
        variables = self._draw.sample(VARIABLES, self._draw.randint(1, 2))
        rows = (" ".join(self._one_of(self.term, self.term, "UNDEF") for _ in variables) for _ in range(3))
        return f"VALUES ({' '.join(variables)}) {{ {' '.join(f'({row})' for row in rows)} }}"

    def bind(self):
        name, value = self.new_variable(), self._one_of(self.variable, self.term, f"{self.variable()} + 1")
        return f"BIND({value} AS {name}) {self._one_of('', f'FILTER(BOUND({name}))', f'?a ?p {name} .')}"

    def part(self, depth):
        if depth == 0:
            return self._one_of(self.triple, self.triple, self.triple, lambda: f"FILTER({self.condition(0)})")
        return self._one_of(
            self.triple,
            self.triple,
            self.values,
            self.bind,
            lambda: f"FILTER({self.condition(depth)})",
            lambda: f"OPTIONAL {self.group(depth - 1)}",
            lambda: f"OPTIONAL {self.group(depth - 1)}",
            lambda: f"MINUS {self.group(depth - 1)}",
            lambda: f"{self.group(depth - 1)} UNION {self.group(depth - 1)}",
            lambda: self.nested_group(depth - 1),
            lambda: f"{{ {self.select(depth - 1, is_inner=True)} }}",
        )

    def group(self, depth):
        first = self.triple() if self._draw.random() < 0.85 else ""
        return f"{{ {first} {' '.join(self.part(depth) for _ in range(self._draw.randint(0, 2)))} }}"

    def nested_group(self, depth):
        return self.group(depth)

    def select(self, depth=3, is_inner=False):
        where, keys = self.group(depth), " ".join(self._draw.sample(VARIABLES, self._draw.randint(1, 2)))
        count = f"COUNT({self._one_of('*', self.variable, f'DISTINCT {self.variable()}')})"
        order = f"ORDER BY {' '.join(f'STR({key}) isIRI({key})' for key in keys.split())}"  # A total order.
        return self._one_of(
            f"SELECT * {where}",
            f"SELECT {keys} {where}",
            f"SELECT DISTINCT * {where}",
            f"SELECT DISTINCT {keys} {where}",
            f"SELECT {keys} ({count} AS {self.new_variable()}) {where} GROUP BY {keys}",
            f"SELECT {keys} {where} GROUP BY {keys} HAVING({count} > 1)",
            f"SELECT (COUNT(*) AS {self.new_variable()}) {where} HAVING({count} != 2)",
            f"SELECT {self._one_of('', 'DISTINCT')} {keys} {where} {order if is_inner else ''} LIMIT 4 OFFSET 1",
        )


_XSD = "http://www.w3.org/2001/XMLSchema#"
MOMENTS = [f'"2020-0{day}T00:00:00Z"^^<{_XSD}dateTime>' for day in ("1-31", "2-29", "3-31")]
DURATIONS = [f'"{span}"^^<{_XSD}dayTimeDuration>' for span in ("P1D", "P29D", "-PT1H")]
DURATIONS.append(f'"P1M"^^<{_XSD}yearMonthDuration>')


def timed_graph(seed, triples):
    """`random_graph`, in which nodes also have moments and durations."""
    draw = random.Random(seed)
    kinds = ("<urn:at>", MOMENTS), ("<urn:for>", DURATIONS)
    timed = {(draw.choice(NODES), predicate, draw.choice(values)) for predicate, values in kinds * 4}
    return random_graph(seed, triples) | timed


class UnorderedSlice(NamedTuple):
    text: str
    unsliced: str
    offset: int
    limit: int


class CornerDrawer(QueryDrawer):
    """Also what engines may answer in several ways, or can get wrong by changing the order of evaluation."""

    def __init__(self, seed):
        super().__init__(seed)
        self.unordered = None
        """The query's one subquery with a LIMIT and no ORDER BY."""
        self.barriers = []
        """Beginnings of groups that end in a volatile BIND, and nested groups with an EXISTS."""

    def for_pyoxigraph(self, text):
        """It would move such a BIND past later patterns, and let such an EXISTS see variables outside its group.

        It moves nothing into or out of a subquery with a LIMIT.
        """
        for part in reversed(self.barriers):
            text = text.replace(part, f"{{ SELECT * {{ {part} }} LIMIT 1000000 }}")
        return text

    def nested_group(self, depth):
        if "EXISTS" in (group := self.group(depth)):
            self.barriers.append(group)
        return group

    def keys(self):
        return " ".join(self._draw.sample(VARIABLES, self._draw.randint(1, 2)))

    def unordered_slice(self, depth):
        if self.unordered is not None:
            return self.triple()
        self.unordered = False  # So that none is drawn within it.
        unsliced = f"SELECT {self._one_of('', '', 'DISTINCT')} {self.keys()} {self.group(depth)}"
        offset, limit = self._draw.choice((0, 0, 0, 1, 7)), self._draw.randint(1, 2)
        self.unordered = UnorderedSlice(f"{unsliced} LIMIT {limit} OFFSET {offset}", unsliced, offset, limit)
        return f"{{ {self.unordered.text} }}"

    def unbound_keys(self):
        where = self._one_of(self.values, lambda: f"{self.triple()} OPTIONAL {{ {self.triple()} }}")
        keys = self.keys()
        return self._one_of(
            f"{{ SELECT DISTINCT {keys} {{ {where} }} }}", f"{{ SELECT {keys} {{ {where} }} GROUP BY {keys} }}"
        )

    def volatile(self):
        """The number of rows does not depend on the values drawn, but only on how often one is drawn."""
        name, call = self.new_variable(), self._one_of("UUID()", "STRUUID()", "BNODE()", "RAND()")
        before = f"{self.triple()} BIND({call} AS {name})"
        self.barriers.append(before)
        return self._one_of(
            f"BIND({call} AS {name})",
            f"{{ SELECT ({call} AS {name}) {{}} }}",
            f"{{ SELECT DISTINCT {name} {self.keys()} {{ {before} {self.triple()} }} }}",
            f"OPTIONAL {{ {before} }}",
            f"OPTIONAL {{ {self.triple()} FILTER(RAND() {self._one_of(*'<>')} 2) }}",
            f"OPTIONAL {{ {before} FILTER(RAND() < 2) }}",
            f"FILTER {self._one_of('', 'NOT ')}EXISTS {{ {self.plain_group(0)[1:-1]} FILTER(RAND() < 2) }}",
            "FILTER(RAND() < 2)",
        )

    def durations(self):
        """With no +, whose operands pyoxigraph may swap, and then fail to add."""
        moment, span = self.new_variable(), self.new_variable()
        test = self._one_of(
            f"{moment} - {span} {self._one_of('<', '=', '>=')} {self._draw.choice(MOMENTS)}",
            f"{moment} - {self._draw.choice(MOMENTS)} > {self._draw.choice(DURATIONS[:3])}",
            f"{moment} - {self._draw.choice(DURATIONS)} > {self._draw.choice(MOMENTS)}",
        )
        return f"{self.variable()} <urn:at> {moment} . {self.variable()} <urn:for> {span} FILTER({test})"

    def correlated(self):
        """A subquery that reads the outer row. Its rows do not depend on any choice."""
        key, other, where = self.variable(), self.variable(), self.plain_group(0)
        where = where.replace("BOUND", "isIRI")  # pyoxigraph takes an outer variable for bound even where it is hidden.
        subquery = self._one_of(
            f"SELECT {key} {where} LIMIT 1 OFFSET {self._draw.randint(0, 2)}",
            f"SELECT DISTINCT {self.keys()} {where} OFFSET 1",
            f"SELECT {key} {where} ORDER BY {other} LIMIT 1",
            f"SELECT {key} {where} GROUP BY {key} HAVING(COUNT(*) > 1)",
            f"SELECT (COUNT(*) AS {self.new_variable()}) {where[:-1]} FILTER(RAND() < 2) }} HAVING(COUNT(*) > 8)",
        )
        return f"FILTER {self._one_of('', 'NOT ')}EXISTS {{ {subquery} }}"

    def part(self, depth):
        if self._draw.random() < 0.6:
            return super().part(depth)
        sliced = [lambda: self.unordered_slice(max(depth - 1, 0))] * 2
        return self._one_of(*sliced, self.unbound_keys, self.volatile, self.durations, self.correlated)

    def long_path(self):
        """The steps of a chain, each a predicate with a direction and a modifier, and one more predicate beside it."""
        modifiers = self._draw.choice((["?"], [""], ["", "?", "*", "+"]))
        length, predicates = self._draw.choice((8, 31, 60)), self._draw.sample(PREDICATES, self._draw.randint(1, 3))
        choices = predicates, ("", "^"), modifiers
        return [tuple(map(self._draw.choice, choices)) for _ in range(length)], self._draw.choice(PREDICATES)
