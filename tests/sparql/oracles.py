"""What the parser is checked against: its fast path, the writer, and two other parsers."""

import re
from dataclasses import replace

import pyoxigraph
from rdflib.plugins.sparql.parser import parseQuery

from gnce import QueryError
from gnce.sparql.fast_path import parse_plain
from gnce.sparql.outlines import as_basic_pattern
from gnce.sparql.parsing import parse_whole
from gnce.sparql.query import NO_PREFIXES
from gnce.sparql.writer import write_query

BASE = "http://example.org/"
# gnce takes Virtuoso's SELECT (?x). The other two split HAVING:x, which is one prefixed name.
_KNOWN_DIFFERENCES = r"(?i)(SELECT|DISTINCT)( \?\w+)* \(\?\w+\)|HAVING:"


def assert_the_lanes_agree(text, prefixes=NO_PREFIXES):
    """Whether the fast path took the query."""
    quick = parse_plain(text, prefixes)
    assert quick is None or quick == as_basic_pattern(parse_whole(text, prefixes), rows=False), text
    return quick is not None


def _with_numbered_hidden_variables(query):
    numbers = {}
    return re.sub(r"'\?_:\d+'", lambda name: f"_:{numbers.setdefault(name[0], len(numbers))}", repr(query))


def assert_written_back(text, prefixes=NO_PREFIXES):
    query = replace(parse_whole(text, prefixes), dropped=())
    try:
        again = parse_whole(write_query(query))
    except QueryError as error:
        raise AssertionError(f"{text} is written as {write_query(query)}") from error
    assert _with_numbered_hidden_variables(again) == _with_numbered_hidden_variables(query), text


def oxigraph_takes(text):
    assert not re.search(r"(?i)SERVICE|FROM", text), "Oxigraph runs what it parses."
    try:
        pyoxigraph.Store().query(text, base_iri=BASE)
    except SyntaxError:
        return False
    except RuntimeError:  # A function that it does not know.
        pass
    return True


def rdflib_takes(text):
    try:
        parseQuery(text.replace(":q *", ":q*"))  # It allows no space there.
    except Exception:
        return False
    return True


def disagreement(text):
    """Each of the two departs from the standard in its own ways, so it is one only if both say otherwise."""
    try:
        assert_written_back(text)
        outcome = "taken"
    except QueryError as error:
        outcome = str(error)
    is_taken = outcome == "taken"
    if re.search(_KNOWN_DIFFERENCES, text):
        return None
    return (outcome, text) if oxigraph_takes(text) != is_taken and rdflib_takes(text) != is_taken else None
