"""The private names of google-re2 that gnce relies on. A failure here means that a new version has changed them."""

import pkgutil
import re
from importlib.metadata import version
from pathlib import Path

import pytest

import gnce
from gnce.sparql.expressions import re2_binding
from gnce.sparql.expressions.re2_binding import compile_re2

PRIVATE_NAMES = [
    "RE2",
    "RE2.ok",
    "RE2.Match",
    "RE2.NumberOfCapturingGroups",
    "RE2.ProgramSize",
    "RE2.Anchor.ANCHOR_START",
    "RE2.Anchor.UNANCHORED",
    "RE2.Options.log_errors",
    "RE2.Options.never_capture",
    "RE2.Options.never_nl",
]


@pytest.mark.parametrize("name", PRIVATE_NAMES)
def test_re2_still_has_the_private_name(name):
    try:
        pkgutil.resolve_name(f"re2._re2:{name}")
    except (ImportError, AttributeError):
        pytest.fail(
            f"google-re2 {version('google-re2')} no longer has re2._re2.{name}. Adapt {re2_binding.__name__}.",
            pytrace=False,
        )


def test_a_search_returns_the_byte_spans_of_the_match_and_its_groups():
    compiled = compile_re2("(é)(x)?")
    assert (compiled.groups, compiled.size > 0) == (2, True)
    assert compiled.search("aé".encode(), 0, 3) == [(1, 3), (1, 3), (-1, -1)]
    assert compiled.search("aé".encode(), 0, 1)[0] == (-1, -1)


def test_an_anchored_search_matches_only_at_its_start():
    search = compile_re2("b", is_anchored=True).search
    assert [search(b"ab", start, 2)[0] for start in (0, 1)] == [(-1, -1), (1, 2)]


def test_a_search_by_line_crosses_no_line_break_and_captures_nothing():
    assert compile_re2("(a[^x]*)", by_line=True).search(b"ab\nc", 0, 4) == [(0, 2)]


def test_a_rejected_pattern_gives_none_and_logs_nothing(capfd):
    assert compile_re2("(") is None
    assert not capfd.readouterr().err


def test_no_other_module_imports_re2():
    files = Path(gnce.__file__).parent.rglob("*.py")
    importers = [file for file in files if re.search(r"(?m)^\s*(from|import) re2\b", file.read_text("utf-8"))]
    assert importers == [Path(re2_binding.__file__)]
