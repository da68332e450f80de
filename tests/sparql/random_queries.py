"""Seeded queries over the whole grammar, but for SERVICE and FROM, which an oracle might fetch."""

import itertools
import random

VARIABLES = ["?a", "?b", "$c", "?d"]
PREDICATES = [":p", ":q", "<urn:r>", "a"]
CONSTANTS = [":n1", ":n2", "1", "-2", "+3", "2.5", "1e1", "true", "'x'", '"y"@en', "'''z\\n'''", '"4"^^xsd:integer']
FUNCTIONS = {"STR": 1, "isURI": 1, "URI": 1, "sameTerm": 2, "IF": 3, "COALESCE": 2, "CONCAT": 0, "xsd:integer": 1}
PROLOGUE = "PREFIX : <urn:> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> "


def random_query(seed, depth=3):
    return PROLOGUE + _Generator(seed).query(depth)


class _Generator:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.names = (f"?new{number}" for number in itertools.count())

    def pick(self, *choices):
        """Only the chosen one of the functions is called."""
        chosen = self.chance.choice(choices)
        return chosen() if callable(chosen) else chosen

    def several(self, make, separator, fewest=1):
        return separator.join(make() for _ in range(self.chance.randint(fewest, 3)))

    def query(self, depth):
        return self.pick(
            *[lambda: self.select(depth)] * 5,
            lambda: f"ASK {self.group(depth)}",
            lambda: f"CONSTRUCT {{ ?a :p ?b, 1 }} WHERE {self.group(depth)}",
            lambda: f"DESCRIBE ?a :n1 {self.group(depth)}",
        )

    def select(self, depth):
        head, where = self.pick("SELECT", "select distinct"), self.group(depth)
        aggregate = self.pick("COUNT(*)", "COUNT(DISTINCT ?b)", "STRLEN(GROUP_CONCAT(?b; SEPARATOR=', '))")
        return self.pick(
            f"{head} * {where}",
            f"{head} * WHERE {where} VALUES ?a {{ :n1 UNDEF }}",
            f"{head} ?a ?b {where} ORDER BY DESC(?a) ?b STR(?c) OFFSET 0 LIMIT 100000",
            lambda: f"{head} ?a ({self.expression(depth - 1)} AS {next(self.names)}) {where}",
            f"{head} ?a ({aggregate} AS {next(self.names)}) {where} GROUP BY ?a (STR(?c)) HAVING (COUNT(*) > 0)",
        )

    def group(self, depth):
        return "{ " + self.several(lambda: self.part(depth - 1), " . ") + " }"

    def part(self, depth):
        if depth < 0 or self.chance.random() < 0.45:
            return f"{self.pick(*VARIABLES, ':n1', '[]')} {self.properties(depth)}"
        return self.pick(
            lambda: f"{self.pick('OPTIONAL', 'MINUS', 'FILTER NOT EXISTS', 'GRAPH ?g')} {self.group(depth)}",
            lambda: self.several(lambda: self.group(depth), " UNION "),
            lambda: f"FILTER({self.expression(depth + 1)})",
            lambda: f"BIND({self.expression(depth + 1)} AS {next(self.names)})",
            lambda: f"VALUES (?a ?b) {{ (:n1 UNDEF) (:n2 {self.pick(*CONSTANTS)}) }}",
            lambda: f"{{ {self.select(depth)} }}",
        )

    def properties(self, depth):
        predicate = self.pick(*PREDICATES, "?p", lambda: self.path(depth), lambda: self.path(depth + 1))
        return f"{predicate} {self.node(depth)}" + self.pick(*[""] * 6, ", ?b", " ; :q ?d", " ;")

    def node(self, depth):
        if depth < 0 or self.chance.random() < 0.85:
            return self.pick(*VARIABLES * 9, *CONSTANTS)
        return self.pick("()", lambda: f"[ :p {self.node(depth - 1)} ]", lambda: f"(?a {self.node(depth - 1)})")

    def path(self, depth):
        if depth <= 0:
            return self.pick(*PREDICATES, "!:p", "!(:q|^a)", "^:p", ":q *")
        return self.pick(
            lambda: self.several(lambda: self.path(depth - 1), self.pick("/", " | ")),
            lambda: f"{self.pick('', '^')}({self.path(depth - 1)}){self.pick('', '*', '+', '?')}",
        )

    def expression(self, depth):
        def inner():
            return self.expression(depth - 1)

        def operand():
            return self.pick(*VARIABLES, *CONSTANTS[:7], *[lambda: f"({inner()})"] * 5)

        if depth <= 0:
            return self.pick(*VARIABLES * 3, *CONSTANTS, "BOUND(?b)")
        name = self.pick(*FUNCTIONS)
        return self.pick(
            lambda: self.several(inner, self.pick(" || ", " && ")),
            lambda: f"{operand()} {self.pick('=', '!=', '<', '>=')} {operand()}",
            lambda: f"{operand()} {self.pick(*'+-*/')} {operand()} {self.pick('+ 2', '* 2', '-1', '-1 * 3')}",
            lambda: f"{self.pick(*'!+-')} {operand()}",
            lambda: f"{operand()} {self.pick('IN', 'NOT IN')} ({self.several(inner, ', ', 0)})",
            lambda: f"{name}({', '.join(inner() for _ in range(FUNCTIONS[name]))})",
            lambda: f"EXISTS {self.group(depth - 2)}",
        )
