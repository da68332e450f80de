"""Valid queries that are made to cost much time or memory, over any graph's own predicates. Draws are seeded."""

from collections.abc import Callable
from random import Random

from gnce.rdf.terms import literal
from gnce.workload.whole.survey import Survey

_OPERATORS = (
    "OPTIONAL { BODY }",
    "MINUS { BODY }",
    "FILTER NOT EXISTS { BODY }",
    "FILTER EXISTS { BODY }",
    "FILTER(EXISTS { BODY } || isLiteral(OUTER))",
    "{ BODY } UNION { OUTER ?any OWN }",
    "{ BODY BIND(STR(OUTER) AS OWN) }",
    "{ BODY FILTER(OUTER != INNER) }",
    "{ SELECT DISTINCT OUTER { BODY } }",
    "{ SELECT OUTER (COUNT(*) AS OWN) { BODY } GROUP BY OUTER HAVING(COUNT(*) > 1) }",
    "{ SELECT OUTER { BODY } ORDER BY DESC(STR(INNER)) OUTER LIMIT 50000 }",
)
"""Each wraps a BODY that leads from the variable OUTER to INNER. OWN is a new variable."""
_TEXT_FUNCTIONS = (
    "CONCAT(TEXT, TEXT)",
    "CONCAT(TEXT, TEXT, TEXT, TEXT, TEXT, TEXT, TEXT, TEXT)",
    'REPLACE(TEXT, ".", "$0$0$0$0")',
    'REPLACE(TEXT, "[a-z]", TEXT)',
    'ENCODE_FOR_URI(CONCAT(TEXT, " ", TEXT))',
    "CONCAT(UCASE(TEXT), SHA512(TEXT))",
)
"""Each gives a longer text than it takes."""


class _Drawer:
    """One query's random choices. Each public method gives a query of the family with its name."""

    def __init__(self, survey: Survey, random: Random) -> None:
        self._survey, self._random = survey, random

    def _size(self, most: int) -> int:
        """Return a size from 2 up, often near the most, since limits may refuse the largest and miss the others."""
        return max(round(most ** self._random.random() ** 0.5), 2)

    def _predicate(self, use: str = "any") -> str:
        return self._survey.graph.term_text(self._survey.predicate(self._random, use, favours_large=True))

    def _term(self) -> str:
        edge = self._survey.edge_with(self._random, self._survey.predicate(self._random, "any"))
        text = self._survey.graph.term_text(self._random.choice((edge.subject, edge.object)))
        return text if text[0] != "_" else "<urn:blank>"

    def _links(self) -> Callable[[str, str, int], str]:
        """Return what writes link n of a chain. Going to and fro over one predicate, a chain never runs dry."""
        form, predicate = self._random.choice(("to and fro", "to and fro", "open", "varied")), self._predicate()

        def link(near: str, far: str, number: int) -> str:
            own = {"to and fro": predicate, "open": f"?p{number}"}.get(form) or self._predicate()
            return f"{far} {own} {near} ." if number % 2 else f"{near} {own} {far} ."

        return link

    def _operators(self) -> Callable[[str, str, int], str]:
        """Return what wraps a body in one of a few operators, given its outer variable and its number."""
        chosen = self._random.sample(_OPERATORS, self._random.choice((1, 1, 2, 4, len(_OPERATORS))))

        def wrap(body: str, outer: str, number: int) -> str:
            text = self._random.choice(chosen).replace("OUTER", outer).replace("INNER", f"?v{number + 1}")
            return text.replace("OWN", f"?own{number}").replace("BODY", body)

        return wrap

    def _texts(self) -> str:
        """Return a pattern in which ?o is a text of ?s."""
        return f"?s {'?p' if self._random.random() < 0.5 else self._predicate('strings')} ?o ."

    def _select(self, body: str, first: str, last: str) -> str:
        return self._random.choice(
            (
                *[f"SELECT * {{ {body} }}"] * 3,
                f"SELECT DISTINCT {first} {last} {{ {body} }}",
                f"SELECT {first} {{ {body} }} GROUP BY {first} HAVING(COUNT(DISTINCT {last}) > 2)",
                f"SELECT * {{ {{ SELECT * {{ {body} }} ORDER BY LCASE(STR({last})) LIMIT 10 }} {first} ?tp ?to }}",
            )
        )

    def nesting(self) -> str:
        link, wrap, body = self._links(), self._operators(), ""
        for level in range(self._size(40), 0, -1):
            body = wrap(f"{link(f'?v{level}', f'?v{level + 1}', level)} {body}", f"?v{level}", level)
        return self._select(f"{link('?v0', '?v1', 0)} {body}", "?v0", "?v1")

    def sequence(self) -> str:
        """Many operators in one group, on one variable or each on that of the one before."""
        link, wrap, is_star = self._links(), self._operators(), self._random.random() < 0.6
        parts, size = [link("?v0", "?v1", 0)], self._size(300)
        for number in range(1, size):
            outer = "?v0" if is_star else f"?v{number}"
            parts.append(wrap(link(outer, f"?v{number + 1}", 2 * number if is_star else number), outer, number))
        return self._select(" ".join(parts), "?v0", f"?v{size}")

    def optionals(self) -> str:
        size = self._size(300)
        parts = [f"OPTIONAL {{ ?s {self._predicate()} ?v{number} }}" for number in range(size)]
        read = " || ".join(f"BOUND(?v{number})" for number in range(size)) if self._random.random() < 0.5 else "true"
        return self._select(f"{self._texts()} {' '.join(parts)} FILTER({read})", "?s", "?v1")

    def chain(self) -> str:
        link, size = self._links(), self._size(200)
        parts = [link(f"?v{number}", f"?v{number + 1}", number) for number in range(size)]
        for _ in range(self._size(size)):
            first, second = (f"?v{number}" for number in self._random.sample(range(size + 1), 2))
            tests = f"{first} != {second}", f"STR({first}) < STR({second})", f"STRLEN(STR({first})) > 3"
            parts.append(f"FILTER({self._random.choice(tests)})")
        return self._select(" ".join(parts), "?v0", f"?v{size}")

    def _pattern(self) -> str:
        size, letter = self._size(1000), self._random.choice("aeiost")
        words = ("".join(self._random.choices("aeinorst", k=6)) for _ in range(5 * size))
        return self._random.choice(
            (
                f"{letter}.{{{size}}}[xq]",
                f"{letter}.{{0,{size}}}e.{{0,{size}}}#",
                f"(.*{letter}){{{min(size, 100)}}}#",
                f"(\\w+\\s?){{1,{min(size, 60)}}}#$",
                "(" * min(size, 30) + ".*" + ")*" * min(size, 30) + "#",
                f"\\p{{L}}{{{min(size, 200)}}}\\p{{N}}",
                "(.+)(.+)(.+)\\3\\2\\1#",
                ".?" * size + "#",
                "|".join(words),
            )
        )

    def regex(self) -> str:
        tests = []
        for _ in range(self._random.choice((1, 1, 1, self._size(50)))):
            pattern, flags = literal(self._pattern()), literal(self._random.choice(("", "i", "s")))
            forms = (
                *[f"REGEX(STR(?o), {pattern}, {flags})"] * 3,
                f'REPLACE(STR(?o), {pattern}, "$0$0", {flags}) = STR(?s)',
                f"REGEX(STR(?s), CONCAT({pattern}, SUBSTR(STR(?o), 1, 20)), {flags})",
                "REGEX(STR(?o), STR(?o))",
            )
            tests.append(self._random.choice(forms))
        return self._select(f"{self._texts()} FILTER({' || '.join(tests)})", "?s", "?o")

    def growth(self) -> str:
        """A text or a number that each BIND makes larger."""
        is_text, size = self._random.random() < 0.8, self._size(40)
        step = self._random.choice(_TEXT_FUNCTIONS) if is_text else "TEXT * TEXT"
        start = "STR(?o)" if is_text else self._random.choice(("STRLEN(STR(?o)) + 2", "STRLEN(STR(?o)) + 1.1"))
        binds = [f"BIND({step.replace('TEXT', f'?t{number}')} AS ?t{number + 1})" for number in range(size)]
        body = f'{self._texts()} BIND({start} AS ?t0) {" ".join(binds)} FILTER(!CONTAINS(STR(?t{size}), "#7#"))'
        return self._select(body, "?s", f"?t{size}")

    def concatenation(self) -> str:
        """GROUP_CONCAT over many rows, and over its own results."""
        random, shared = self._random, self._predicate()
        body = f"{self._texts()} " + random.choice(("", f"?s {shared} ?hub . ?key {shared} ?hub ."))
        separator, text = literal("-" * random.choice((1, self._size(100_000)))), "STR(?o)"
        for level in range(random.randint(1, 3)):
            key, once = random.choice(("?key", "?s", "?s", "")), random.choice(("", "DISTINCT"))
            column = f"(GROUP_CONCAT({once} {text}; SEPARATOR={separator}) AS ?t{level})"
            body = f"{{ SELECT {key} {column} {{ {body} }} {key and f'GROUP BY {key}'} }} ?s {shared} ?h{level} ."
            text = f"CONCAT(?t{level}, STR(?s))"
        test = random.choice((f"STRLEN({text}) > 100", f'REGEX({text}, "a.*b.*#7")', f'MD5({text}) < "8"'))
        return f"SELECT * {{ {body} FILTER({test}) }}"

    def large_text(self) -> str:
        text = literal("".join(self._random.choices("aeinorst ", k=self._size(500_000))))
        tests = (
            f"CONTAINS({text}, STR(?o))",
            f"CONTAINS(LCASE(CONCAT(STR(?o), {text})), STR(?s))",
            f"SHA256(CONCAT({text}, STR(?o))) < STR(?s)",
            f'REPLACE(STR(?o), "e", {text}) != STR(?s)',
            f"REGEX({text}, STR(?o))",
            f"STRAFTER({text}, SUBSTR(STR(?o), 1, 2)) > STR(?s)",
        )
        return self._select(f"{self._texts()} FILTER({self._random.choice(tests)})", "?s", "?o")

    def values(self) -> str:
        random, size = self._random, self._size(20_000)
        terms = [self._term() for _ in range(min(size, 2000))] + [str(number) for number in range(size - 2000)]
        pairs = (
            f"({random.choice((term, 'UNDEF'))} {random.choice((random.choice(terms), 'UNDEF'))})" for term in terms
        )
        listed, few = " ".join(terms), " ".join(terms[:300])
        forms = (
            f"VALUES ?o {{ {listed} }}",
            f"VALUES (?s ?o) {{ {' '.join(pairs)} }}",
            f"FILTER(?o {random.choice(('IN', 'NOT IN'))} ({', '.join(terms)}))",
            f"FILTER({' || '.join(f'STR(?o) = STR({term})' for term in terms[:3000])})",
            f"VALUES ?w {{ {listed} }} FILTER(CONTAINS(STR(?o), STR(?w)))",
            " ".join(f"VALUES ?w{n} {{ {few} }}" for n in range(4)) + " FILTER(?w0 != ?w1 && ?w2 != ?o || ?w3 = ?s)",
        )
        return self._select(f"{self._texts()} {random.choice(forms)}", "?s", "?o")

    def product(self) -> str:
        size = self._size(12)
        patterns = " ".join(f"?s{n} {self._random.choice((self._predicate(), f'?p{n}'))} ?o{n} ." for n in range(size))
        tests = (
            "true",
            " && ".join(f"STR(?o{n - 1}) < STR(?o{n})" for n in range(1, size)),
            " && ".join(f"LCASE(STR(?o{n - 1})) = LCASE(STR(?o{n}))" for n in range(1, size)),
            " || ".join(f"?o{n - 1} = ?o{n}" for n in range(1, size)),
            " + ".join(f"STRLEN(STR(?o{n}))" for n in range(size)) + " = 77",
            "CONTAINS(STR(?o0), STR(?o1))",
        )
        return self._select(f"{patterns} FILTER({self._random.choice(tests)})", "?s0", f"?o{size - 1}")

    def _path(self, size: int) -> str:
        random = self._random
        if size == 1:
            own = self._predicate(random.choice(("any", "chains")))
            path = random.choice((own, f"^{own}", f"{own}|^{own}", f"{own}/^{own}", "!<urn:a>", "!(<urn:a>|^<urn:a>)"))
        else:
            path = random.choice("//|").join(map(self._path, (size // 2, size - size // 2)))
        return f"({path}){random.choice(('', '', '*', '+', '?'))}"

    def path(self) -> str:
        size = self._size(100)
        path = self._path(size) if self._random.random() < 0.6 else "/".join([self._path(1)] * size)
        ends = self._random.choice((("?a", "?b"), ("?a", "?b"), ("?a", "?a"), ("?a", self._term())))
        return self._select(f"{ends[0]} {path} {ends[1]} .", "?a", "?b")


FAMILIES = tuple(name for name in vars(_Drawer) if not name.startswith("_"))


def draw_costly_query(survey: Survey, family: str, seed: int, number: int) -> str:
    return getattr(_Drawer(survey, Random(f"{seed} {number}")), family)()
