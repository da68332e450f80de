"""Seeded terms and expressions, and what pyoxigraph makes of them."""

import pyoxigraph

from gnce.rdf.terms import literal
from gnce.rdf.values.value import xsd
from gnce.sparql.algebra import Call

INFIX = ("||", "&&", "=", "!=", "<", ">", "<=", ">=", "+", "-", "*", "/")
COMPARISONS = INFIX[2:8]


def typed(name, *texts):
    return [literal(str(text), datatype=xsd(name)) for text in texts]


def call(name, *arguments):
    return Call(name, arguments)


NODES = ["<http://a.org/ab>", "<http://a.org/Kb>", "<urn:12>"]
STRINGS = [
    literal(text) for text in ("", "a", "ab", "Ab", "abab", "b a", "12", "-3", "1.5", "en", "é", "k", 'a"b', "a\nb")
]
LANGUAGE_STRINGS = [literal(text, tag) for text in ("ab", "b") for tag in ("en", "en-gb", "fr")]
INTEGERS = typed("integer", 0, 1, 2, -3, 12, 2000, 16777217)
NUMBERS = (
    INTEGERS + typed("decimal", 0.5, -2.5, 12, 0.1) + typed("double", 0.1, 2, -1.5, "INF") + typed("float", 0.1, 2)
)
DATES = [
    *typed("dateTime", "2000-01-01T00:00:00Z", "1999-12-31T23:00:00-01:00", "2000-01-01T05:00:00"),
    *typed("dateTime", "2000-02-29T12:30:01.5+05:30", "-0044-03-15T00:00:00Z", "12000-01-01T00:00:00Z"),
    *typed("date", "2000-01-01", "2001-05-31Z", "1999-12-30+02:00"),
    *typed("gYear", 2000, 1999),
]
BOOLEANS = typed("boolean", "true", "false")
USUAL = NODES + STRINGS + LANGUAGE_STRINGS + NUMBERS + DATES + BOOLEANS + ['"ab"^^<urn:type>']
"""Terms that pyoxigraph does not respell."""
UNUSUAL = [
    "_:b1",
    "<urn:a\\u0020b>",
    '"a\\"b"^^<urn:type>',
    *map(
        literal, ("\u212a", "a\u0130", "\u017f", "a\\b", "a\r", "+12", "1e1", ".", "NaN", "ab" * 3000, "a>", "1" * 30)
    ),
    *(literal(text, "eng") for text in ("12", 'a"', "")),
    *typed("integer", "+012", "", "x", "1.0", 2**53, 2**53 + 1, 10**40, "-0"),
    *typed("decimal", "12.0", "12.", ".5", "0.10000000000000000001", "1e1", "0." + "0" * 50 + "1"),
    *typed("double", "NaN", "-INF", "1e400", "1e-400", "1.2E1", "1e", "-0.0", "9007199254740992"),
    *typed("float", "16777216", "1e38", "1e-44", "0"),
    *typed("byte", 12, 128),
    *typed("long", 2**63 - 1, 2**63),
    *typed("nonNegativeInteger", 2, -3),
    *typed("boolean", "1", "x"),
    *typed("dateTime", "1999-12-31T24:00:00Z", "2000-01-01T00:00:00.000Z", "2000-01-01T14:00:00", "2000", ""),
    *typed("dateTime", "2000-01-01T00:00:00.5Z", "1900-02-29T00:00:00Z", "-13798000000-01-01T00:00:00Z"),
    *typed("dateTime", "2000-01-01T00:00:00+14:00", "1999-12-31T23:59:59-13:00", "02000-01-01T00:00:00Z"),
    *typed("date", "2000-01-01Z", "2000-13-01", "2000-04-31", "0000-12-31", "2000-12-31-05:00"),
    *typed("duration", "P1D", "P1M"),
    *typed("token", "ab"),
]
PATTERNS = [
    *map(literal, ("a", "^a", "b$", "^ab$", "", "^$", "K", "s", "i", "a|12$", "a.b", "^[a-k]+$", "(ab){2}", "b*", "é")),
    *map(literal, (r"\d", r"^\w+$", r"a\sb", r"[^a]b", r"[\W1]", r"\bb", "(", "[", r"1\.5", "^b", "(?i)A")),
]
FLAGS = [literal(flags) for flags in ("", "i", "i", "s", "m", "x", "q", "z")]


def write(expression):
    if isinstance(expression, str):
        return expression
    name, arguments = expression.name, [write(argument) for argument in expression.arguments]
    if name in ("IN", "NOT IN"):
        return f"({arguments[0]} {name} ({', '.join(arguments[1:])}))"
    if name in INFIX and len(arguments) > 1:
        return f"({f' {name} '.join(arguments)})"
    return f"({name}({', '.join(arguments)}))"


def oxigraph_terms(query):
    """The first column, spelled, with None for unbound."""
    terms = [row[0] for row in pyoxigraph.Store().query(query)]
    return [_spell(term) for term in terms]


def _spell(term):
    if isinstance(term, pyoxigraph.Literal):
        return literal(term.value, term.language, str(term.datatype))
    return None if term is None else str(term)


def random_test(random, terms, depth=2):
    """A condition on ?x and ?y, mostly of the shapes that the quick lane takes."""
    pick = random.choice

    def variable():
        return pick(["?x"] * 5 + ["?y"] * 2)

    def text():
        inner = pick([variable(), variable(), call("STR", variable()), call("LANG", variable())])
        return pick([inner, inner, call("LCASE", inner)])

    def number(depth):
        if depth and random.random() < 0.3:
            return call(pick("+-*/"), number(depth - 1), pick([number(depth - 1), pick(NUMBERS), pick(terms)]))
        function = pick(["YEAR", "STRLEN", "-", "+", *map(xsd, ("integer", "decimal", "double", "float"))])
        return pick([variable(), variable(), call(function, variable()), call(function, call("STR", variable()))])

    if depth and random.random() < 0.3:
        name = pick(["&&", "||", "!"])
        return Call(name, tuple(random_test(random, terms, depth - 1) for _ in range(1 if name == "!" else 2)))
    needle = pick([pick(STRINGS), pick(STRINGS), pick(terms)])
    members = random.sample(pick([terms, NODES + STRINGS, NUMBERS, DATES[:9] + NUMBERS]), random.randrange(6))
    datatypes = [xsd("string"), xsd("integer"), "<urn:type>", "<http://www.w3.org/1999/02/22-rdf-syntax-ns#langString>"]
    shapes = [
        lambda: call(pick(["BOUND", "ISIRI", "ISBLANK", "ISLITERAL", "ISNUMERIC"]), variable()),
        lambda: call(pick([*COMPARISONS, "SAMETERM"]), *random.sample(["?x", "?y", pick(terms)], 2)),
        lambda: call(pick(COMPARISONS), number(2), pick([number(1), pick(NUMBERS), pick(DATES), pick(terms)])),
        lambda: call(pick(COMPARISONS), pick(NUMBERS + DATES), pick([variable(), call("YEAR", variable())])),
        lambda: call(pick(COMPARISONS), text(), pick([needle, text()])),
        lambda: call(pick(["IN", "NOT IN"]), pick([variable(), variable(), text()]), *members),
        lambda: call(pick(["CONTAINS", "STRSTARTS", "STRENDS"]), text(), needle),
        lambda: call("REGEX", text(), pick(PATTERNS), *pick([[], [pick(FLAGS)]])),
        lambda: call("LANGMATCHES", call("LANG", variable()), literal(pick(["*", "", "EN", "en-GB", "e"]))),
        lambda: call(pick(["=", "!="]), call("DATATYPE", variable()), pick(datatypes)),
    ]
    return pick(shapes)()
