"""REGEX and REPLACE. They run in RE2, so that a search takes linear time whatever the pattern.

RE2's \\b knows only ASCII's letters. So a pattern with \\b or \\B searches any other text in a "flanked" form: each
character is put between two ASCII characters, "w" if it is a word character and " " if not. The pattern is rewritten to
read three characters for each one, and RE2 then sees the boundaries between the flanks.
"""

import functools
import re
from collections.abc import Iterator, Mapping

from gnce.errors import QueryError
from gnce.rdf.values.value import ExpressionError
from gnce.sparql.expressions.character_sets import WORD, CharacterSet
from gnce.sparql.expressions.context import MAX_STRING_LENGTH, Context, check_length, too_slow
from gnce.sparql.expressions.re2_binding import Search, compile_re2
from gnce.sparql.expressions.regex_analysis import may_read_far_past_match, overlapping_choices
from gnce.sparql.expressions.regex_translation import (
    BOUNDARIES,
    LINE_END,
    LINE_START,
    TEXT_END,
    TEXT_START,
    refusal,
    translate,
)

SEARCH_WORK = 700
"""The work of one call into RE2."""
_MAX_STEPS = 2 * 10**9
"""The most worst-case steps of one search, which cannot be stopped once it has begun."""
_MAX_RESCANNED = 2e9
"""The most bytes that the searches of one REPLACE may read. More refuses fewer queries, but lets one run longer."""
_FREE_CHOICES = 10
"""With up to so many `overlapping_choices`, RE2's automaton stays small. More make each byte dearer."""
_PIECE_WORK = 1e6
"""The work of one search through many lines. Less stops a slow search sooner, but takes more calls."""
_COMPILING_WORK, _CHARACTER_WORK, _INSTRUCTION_WORK, _LISTING_WORK = 20_000, 1_000, 150, 2e7
"""The work of compiling any pattern, and what each character, each instruction and each listed set adds."""
_MEMBER_WORK = 150
_KEPT_PATTERNS = 32
"""More are compiled again less often, but each may hold megabytes."""
_REPLACEMENT_PART = re.compile(r"\\([\\$])|\$([0-9]{1,9})|\$\{(\w{1,99})\}|([^\\$]+)|(..?)", re.DOTALL)
_BY_LINE = {TEXT_START: LINE_START, TEXT_END: LINE_END}
_FLANK = r"[w \n]"


class _Flanked(dict[int, str]):
    """The table with which `str.translate` flanks a text. A line break flanks itself, so that ^ and $ still work."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        flank = "\n" if character == "\n" else "w" if CharacterSet(WORD).has(character) else " "
        self[code] = flank + character + flank
        return self[code]


_FLANKED = _Flanked()
_is_member = functools.lru_cache(maxsize=4_096)(CharacterSet.has)


class Program:
    """An expression in RE2's syntax, compiled to search UTF-8. `pattern` is the query's own text, for errors."""

    def __init__(
        self, pattern: str, expression: str, choices: int, by_line: bool = False, is_flanked: bool = False
    ) -> None:
        # A flanked match must start at a character's first flank, so the program itself skips what comes before.
        compiled = compile_re2(f"(?s:...)*?({expression})" if is_flanked else expression, by_line, is_flanked)
        if compiled is None:  # The translation is well-formed, so RE2 can only have met a limit.
            raise refusal(pattern, "too many repetitions")
        self.groups = compiled.groups - is_flanked
        self.size = compiled.size
        excess = max(choices - _FREE_CHOICES, 0)
        self.work_per_byte = (1 + self.size / 2_000 + 30 * excess**0.5 + 1.5 * excess) * (3 if self.groups else 1)
        """Fitted to the slowest patterns of each size on English text. Most take far less."""
        self.piece_size = int(min(_PIECE_WORK / self.work_per_byte, _MAX_STEPS / self.size / 16))
        """How many bytes of lines to search at once."""
        self.width = 3 if is_flanked else 1
        """The number of characters that stand for each character of the original text."""
        search = compiled.search
        self.search: Search = (lambda *window: search(*window)[1:]) if is_flanked else search

    def charge(self, size: int, context: Context) -> None:
        """Charge a search through so many bytes."""
        if size * self.size > _MAX_STEPS:
            raise too_slow()
        context.meter.spend(SEARCH_WORK + size * self.work_per_byte)

    def encode(self, text: str) -> bytes:
        return (text if self.width == 1 else text.translate(_FLANKED)).encode()

    def decode(self, data: bytearray) -> str:
        return data.decode()[self.width // 2 :: self.width]

    def each_match(self, data: bytes, rescan_work: float, context: Context) -> Iterator[list[tuple[int, int]]]:
        """Yield the spans of each match in turn, except an empty match where the one before ended.

        Each search is charged `rescan_work` for each byte that it may have read.
        """
        position, last_end, rescanned = 0, -1, 0
        while position <= len(data):
            if (spans := self.search(data, position, len(data)))[0][0] < 0:
                return
            rescanned += len(data) - position  # Each search may read to the end, so all together are not linear.
            if rescanned > _MAX_RESCANNED:
                raise QueryError(f"REPLACE has too many matches in a text of {len(data):,} bytes. Shorten the text.")
            context.meter.spend((len(data) - position) * rescan_work)
            start, end = spans[0]
            if end != last_end:
                yield spans
            position, last_end = self._after_character(data, end) if start == end else end, end

    def _after_character(self, data: bytes, position: int) -> int:
        for _ in range(self.width):
            position += 1
            while position < len(data) and data[position] & 0xC0 == 0x80:
                position += 1
        return position


class Regex:
    """A query's pattern with its flags. Raises ExpressionError if they are invalid."""

    def __init__(self, pattern: str, flags: str) -> None:
        self._pattern, self._is_literal = pattern, "q" in flags
        self._pieces, self._group_names, self._reads_past_match, listed_sets = translate(pattern, flags)
        self._choices = overlapping_choices(self._pieces)
        self.has_boundaries = any(boundary in self._pieces for boundary in BOUNDARIES)
        self.program = self._flanked = Program(pattern, self._written({}), self._choices)
        if self.has_boundaries:
            self._flanked = Program(pattern, self._written({}, _FLANK), 3 * self._choices, is_flanked=True)
        self.compiling_work = _INSTRUCTION_WORK * (self.program.size + self._flanked.size) + _LISTING_WORK * listed_sets
        self._may_rescan = may_read_far_past_match(self._pieces)
        self._plain_text = self._only_set = None
        sets = [piece for piece in self._pieces if isinstance(piece, CharacterSet)]
        if sets and sets == self._pieces and all(own.literal and not own.ignores_case for own in sets):
            self._plain_text = "".join(own.literal for own in sets)
        elif len(self._pieces) == len(sets) == 1:
            self._only_set = sets[0]

    def _written(self, replaced: Mapping[str, str], flank: str = "") -> str:
        layout = f"(?:{flank}%s{flank})" if flank else "%s"
        return "".join(
            replaced.get(piece, piece) if isinstance(piece, str) else layout % piece.written() for piece in self._pieces
        )

    @functools.cached_property
    def by_line(self) -> Program:
        """The program that searches many strings at once, one a line. Its \\b is right only in lines of ASCII."""
        return Program(self._pattern, self._written(_BY_LINE), self._choices, by_line=True)

    @functools.cached_property
    def by_line_without_boundaries(self) -> Program:
        """`by_line` without \\b and \\B. It finds every line that matches, and perhaps some more."""
        return Program(
            self._pattern, self._written(_BY_LINE | dict.fromkeys(BOUNDARIES, "(?:)")), self._choices, by_line=True
        )

    def literal_runs(self, start: str, end: str) -> list[str]:
        """Return the pattern's runs of plain characters, with `start` in place of ^ and `end` in place of $.

        >>> Regex(r"^(?<word>Webs?)\\d+\\.org", "").literal_runs("<", ">")
        ['<', 'Web', '.org']
        """
        marks, runs = {TEXT_START: start, TEXT_END: end}, [""]
        for piece in self._pieces:
            if own := marks.get(piece) if isinstance(piece, str) else piece.literal:
                runs[-1] += own
                continue
            if isinstance(piece, str) and piece.startswith(("*", "?", "{0")):
                runs[-1] = runs[-1][:-1]
            runs.append("")
        return list(filter(None, runs))

    def matches(self, text: str, context: Context) -> bool:
        program = self.program if text.isascii() else self._flanked
        data = program.encode(text)
        program.charge(len(data), context)
        return bool(program.search(data, 0, len(data))[0][0] >= 0)

    def replace(self, text: str, replacement: str, context: Context) -> str:
        parsed = self.parse_replacement(replacement)
        plain = [part for part in parsed if isinstance(part, str)]
        if (self._plain_text or self._only_set) and plain == parsed:
            return self._replace_plainly(text, "".join(plain), context)
        program = self.program if text.isascii() else self._flanked
        parts = [program.encode(part) if isinstance(part, str) else part for part in parsed]
        data, result, done = program.encode(text), bytearray(), 0
        program.charge(len(data), context)
        for spans in program.each_match(data, program.work_per_byte * self._may_rescan, context):
            context.meter.spend(SEARCH_WORK + 400 * len(parts))
            result += data[done : spans[0][0]]
            done = spans[0][1]
            for part in parts:
                result += part if isinstance(part, bytes) else data[slice(*spans[part])]
                check_length(len(result) // program.width, "REPLACE")
        return program.decode(result + data[done:])

    def _replace_plainly(self, text: str, replacement: str, context: Context) -> str:
        """Replace a plain text, or each character of a set, with no call into RE2 for each match."""
        if self._only_set is None:
            old = str(self._plain_text)
            count = text.count(old)
            length = len(text) + count * (len(replacement) - len(old))
            check_length(length, "REPLACE")
            context.meter.spend(SEARCH_WORK + length + 10 * count)
            return text.replace(old, replacement)
        is_quick = text.isascii() and replacement.isascii() and len(replacement) <= 1
        context.meter.spend(2 * SEARCH_WORK + len(text) * (6 if is_quick else 40))
        characters = set(text)
        context.meter.spend(_MEMBER_WORK * len(characters))
        members = [character for character in characters if _is_member(self._only_set, character)]
        if len(text) * len(replacement) > MAX_STRING_LENGTH:
            check_length(len(text) + sum(map(text.count, members)) * (len(replacement) - 1), "REPLACE")
        return text.translate(dict.fromkeys(map(ord, members), replacement or None))

    def parse_replacement(self, replacement: str) -> list[str | int]:
        """Split REPLACE's replacement into plain texts and the numbers of groups."""
        if self._reads_past_match:
            raise refusal(self._pattern, "\\Z, in REPLACE", "Write \\z.")
        if self._is_literal:
            return [replacement]
        parts: list[str | int] = []
        for escaped, digits, name, plain, stray in _REPLACEMENT_PART.findall(replacement):
            if escaped or plain:
                parts.append(escaped or plain)
            elif name in self._group_names:
                parts.append(self._group_names[name])
            elif digits:
                parts += self._numbered_group(digits)
            elif name.isascii() and name.isdigit() and int(name) <= self.program.groups:
                parts.append(int(name))
            else:
                raise QueryError(
                    f"The replacement {replacement[:80]!r} has {stray or f'${{{name}}}'}, which stores read in "
                    "different ways. Write a group as $1, a dollar sign as \\$ and a backslash as \\\\."
                )
        return parts

    def _numbered_group(self, digits: str) -> list[str | int]:
        """Split the digits after a $ into a group's number and plain text. A group that the pattern lacks is empty."""
        groups, length = self.program.groups, len(digits)
        while length > 1 and int(digits[:length]) > max(groups, 9):
            length -= 1
        return [int(digits[:length]), digits[length:]] if int(digits[:length]) <= groups else [digits[length:]]


def compile_regex(pattern: str, flags: str, context: Context) -> Regex | None:
    """Return the compiled pattern, from a cache if possible, or None if the pattern or the flags are invalid."""
    if (pattern, flags) not in context.regexes:  # The charge is the same if an earlier query compiled it.
        context.meter.spend(_COMPILING_WORK + _CHARACTER_WORK * len(pattern))
        compiled = _compile(pattern, flags)
        context.meter.spend(compiled.compiling_work if compiled else 0)
        if len(context.regexes) >= _KEPT_PATTERNS:
            context.regexes.clear()
        context.regexes[pattern, flags] = compiled
    regex: Regex | None = context.regexes[pattern, flags]
    return regex


@functools.lru_cache(maxsize=_KEPT_PATTERNS)
def _compile(pattern: str, flags: str) -> Regex | None:
    try:
        return Regex(pattern, flags)
    except ExpressionError:
        return None
