"""Seeded terms and expressions, and what pyoxigraph makes of them."""

import pyoxigraph

from gnce.rdf.terms import literal
from gnce.rdf.values.value import ExpressionError, term_of, xsd
from gnce.sparql.algebra import Call
from gnce.sparql.expressions.closures import compile_expression, outline
from gnce.sparql.expressions.context import Context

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
TIMES = typed("time", "00:00:00", "23:30:00Z", "01:15:00.5+05:30", "12:00:00-02:00", "18:00:00")
DAYS_OF_YEARS = [
    *typed("gYearMonth", "2000-02", "1999-12Z"),
    *typed("gMonthDay", "--02-28", "--12-01Z", "--12-31"),
    *typed("gMonth", "--02", "--11"),
    *typed("gDay", "---05", "---31Z"),
]
DURATIONS = [
    *typed("dayTimeDuration", "PT0S", "PT1H", "P1DT12H", "-PT1M30.5S", "P28D", "P30D", "P364D", "P365D", "P367D"),
    *typed("yearMonthDuration", "P1M", "P1Y", "-P1Y2M", "P400Y"),
    *typed("duration", "P1M1DT2H", "-P1Y1D", "P1D", "P2M"),
]
BOOLEANS = typed("boolean", "true", "false")
USUAL = NODES + STRINGS + LANGUAGE_STRINGS + NUMBERS + DATES + BOOLEANS + ['"ab"^^<urn:type>']
"""Terms whose lexical forms pyoxigraph keeps."""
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
    *typed("duration", "PT36H", "P0Y", "P", "P1.5D", f"P{10**30}D"),
    *typed("yearMonthDuration", "P14M", "P1D"),
    *typed("gMonthDay", "--02-29", "--02-30"),
    *typed("time", "24:00:00"),
    *map(literal, ("éa b", "aé", "a\u2014b", "a\u00a0b", "\u0663", "É\nb")),
    *typed("token", "ab"),
]
PATTERNS = [
    *map(literal, ("a", "^a", "b$", "^ab$", "", "^$", "K", "s", "i", "a|12$", "a.b", "^[a-k]+$", "(ab){2}", "b*", "é")),
    *map(literal, (r"\d", r"^\w+$", r"a\sb", r"[^a]b", r"[\W1]", r"\bb", "(", "[", r"1\.5", "^b", "(?i)A")),
]
FLAGS = [literal(flags) for flags in ("", "i", "i", "s", "m", "x", "q", "z")]

_ESCAPES = [f"\\{name}" for name in (*"bbBAzwWdS.", "x61", "p{Digit}", "P{Lu}", "pL", "p{IsLatin}")]
_CHARACTERS = [*"aabbAk1 é-.^$|", *_ESCAPES]
_MEMBERS = [*"abk1é ", "a-k", "A-Z", r"\w", r"\W", r"\d", r"\-", r"\P{Ll}", "[:alpha:]", "[:^lower:]"]


def random_class(random, depth=1):
    def operand():
        members = (random_class(random, depth - 1) if depth and random.random() < 0.2 else None for _ in range(2))
        return "".join(member or random.choice(_MEMBERS) for member in members)

    return f"[{random.choice(['', '', '^'])}{operand()}{f'&&{operand()}' if random.random() < 0.15 else ''}]"


def random_pattern(random, depth=2):
    """A regular expression that Oxigraph runs, and gnce too. It has much that XPath lacks."""
    pattern = random.choice(["", "", "", "", "(?iu)", "(?s)", "(?m)", "(?-i)"])
    for _ in range(random.randint(1, 3)):
        chance = random.random()
        if chance < 0.2 and depth:
            opening = random.choice(["(", "(?:", "(?iu:", f"(?<n{random.randrange(10**9)}>"])
            atom = f"{opening}{random_pattern(random, depth - 1)})"
        else:
            atom = random_class(random) if chance > 0.93 else random.choice(_CHARACTERS)
        is_repeated = atom != "|" and random.random() < 0.3
        pattern += atom + (random.choice(["*", "+", "?", "*?", "+?", "{2}", "{1,}", "{0,2}?"]) if is_repeated else "")
    return pattern


def random_time(random, operand):
    """A computation on a date, a time or a duration, which `operand` gives."""
    pick = random.choice
    types = "dateTime date time gYear gYearMonth gMonthDay gMonth gDay duration dayTimeDuration yearMonthDuration"
    return pick(
        [
            call(pick("+-"), operand, pick(DURATIONS)),
            call("-", operand, pick(DATES + TIMES)),
            call(pick("*/"), operand, pick(NUMBERS + DURATIONS)),
            call(pick(["-", "YEAR", "MONTH", "DAY", "HOURS", "SECONDS", "TZ", *map(xsd, types.split())]), operand),
        ]
    )


def write(expression):
    if isinstance(expression, str):
        return expression
    name, arguments = expression.name, [write(argument) for argument in expression.arguments]
    if name in ("IN", "NOT IN"):
        return f"({arguments[0]} {name} ({', '.join(arguments[1:])}))"
    if name in INFIX and len(arguments) > 1:
        return f"({f' {name} '.join(arguments)})"
    return f"({name}({', '.join(arguments)}))"


def evaluate(expression):
    """Return gnce's result as N-Triples text, or None for an error."""
    outline(expression)
    try:
        return term_of(compile_expression(expression, {}, Context())(()))
    except ExpressionError:
        return None


def oxigraph_terms(query):
    """Return the first column as N-Triples text, with None for unbound."""
    terms = [row[0] for row in pyoxigraph.Store().query(query)]
    return [_term_text(term) for term in terms]


def _term_text(term):
    if isinstance(term, pyoxigraph.Literal):
        return literal(term.value, term.language, str(term.datatype))
    return None if term is None else str(term)


def random_test(random, terms, depth=2):
    """A condition on ?x and ?y, mostly of the shapes that the fast path takes."""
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
        lambda: call("REGEX", text(), literal(random_pattern(random)), *pick([[], [literal(pick("ism"))]])),
        lambda: call(pick(COMPARISONS), variable(), random_time(random, pick(DATES + DURATIONS))),
        lambda: call(pick(COMPARISONS), random_time(random, variable()), pick([variable(), *INTEGERS, *DURATIONS])),
        lambda: call("LANGMATCHES", call("LANG", variable()), literal(pick(["*", "", "EN", "en-GB", "e"]))),
        lambda: call(pick(["=", "!="]), call("DATATYPE", variable()), pick(datatypes)),
    ]
    return pick(shapes)()
