"""REGEX and REPLACE. They run in RE2, so that a search takes linear time whatever the pattern."""

import functools
import re
from collections.abc import Iterator

from gnce.errors import QueryError
from gnce.rdf.values.value import ExpressionError
from gnce.sparql.expressions.context import CHARACTERS_PER_UNIT, Context, check_length
from gnce.sparql.expressions.patterns import refusal, translate

CALL_WORK = 30
"""Of one call into RE2."""
_MAX_PATTERN_LENGTH = 1 << 16
_MAX_RESCANNED = 2e9
_REPLACEMENT_PART = re.compile(r"\\([\\$])|\$([0-9]{1,9})|([^\\$]+)|.", re.DOTALL)
_COUNTS = re.compile(r"\{([0-9]{1,9}),([0-9]{1,9})\}")


class Regex:
    """It matches UTF-8. With `by_line`, each line of a text is a string of its own."""

    def __init__(self, pattern: str, flags: str, by_line: bool) -> None:
        from re2 import _re2  # Its wrapper takes several times as long as a short search.

        if len(pattern) > _MAX_PATTERN_LENGTH:
            raise refusal(pattern, f"over {_MAX_PATTERN_LENGTH:,} characters")
        options = _re2.RE2.Options()
        options.log_errors = False
        options.never_nl = options.never_capture = by_line
        prefix = "(?m)" if by_line or "m" in flags else ""
        compiled = _re2.RE2((prefix + translate(pattern, flags)).encode(), options)
        if not compiled.ok():
            reason = compiled.error().decode(errors="replace")
            is_backwards = any(int(least) > int(most) for least, most in _COUNTS.findall(pattern))
            if "too large" in reason or ("repetition size" in reason and not is_backwards):
                raise refusal(pattern, "too many repetitions")
            raise ExpressionError
        self.groups: int = compiled.NumberOfCapturingGroups()
        self.size: int = compiled.ProgramSize()
        self.work_per_byte = (1 + self.groups) / CHARACTERS_PER_UNIT
        self.is_literal = "q" in flags
        self.search = functools.partial(compiled.Match, _re2.RE2.Anchor.UNANCHORED)
        """From (text, start, end) to the spans of the first match and of its groups. A span of no match is (-1, -1)."""

    def matches(self, text: str, context: Context) -> bool:
        data = text.encode()
        context.charge(CALL_WORK + len(data) * self.work_per_byte)
        context.allow_search(len(data) * self.size)
        return bool(self.search(data, 0, len(data))[0][0] >= 0)

    def replace(self, text: str, replacement: str, context: Context) -> str:
        parts = [replacement.encode()] if self.is_literal else list(self._parse_replacement(replacement))
        data, result, done = text.encode(), bytearray(), 0
        context.charge(CALL_WORK + len(data) * self.work_per_byte)
        for spans in self._each_match(data, context):
            context.charge(CALL_WORK + 4 * len(parts))
            result += data[done : spans[0][0]]
            done = spans[0][1]
            for part in parts:
                result += part if isinstance(part, bytes) else data[slice(*spans[part])]
                check_length(len(result), "REPLACE")
        return (result + data[done:]).decode()

    def _each_match(self, data: bytes, context: Context) -> Iterator[list[tuple[int, int]]]:
        position, last_end, rescanned = 0, -1, 0
        while position <= len(data):
            context.allow_search((len(data) - position) * self.size)
            if (spans := self.search(data, position, len(data)))[0][0] < 0:
                return
            rescanned += len(data) - position  # Each search may read to the end, so all together are not linear.
            if rescanned > _MAX_RESCANNED:
                raise QueryError(f"REPLACE has too many matches in a text of {len(data):,} bytes. Shorten the text.")
            start, end = spans[0]
            if end != last_end and not _is_within_character(data, start):
                yield spans
            position, last_end = end + 1 if start == end else end, end

    def _parse_replacement(self, replacement: str) -> Iterator[bytes | int]:
        """Texts, and the numbers of groups."""
        for escaped, digits, plain in _REPLACEMENT_PART.findall(replacement):
            if escaped or plain:
                yield (escaped or plain).encode()
            elif not digits:
                raise ExpressionError
            else:
                length = len(digits)
                while length > 1 and int(digits[:length]) > max(self.groups, 9):
                    length -= 1
                if int(digits[:length]) <= self.groups:
                    yield int(digits[:length])
                yield digits[length:].encode()


def _is_within_character(data: bytes, position: int) -> bool:
    return position < len(data) and data[position] & 0xC0 == 0x80


@functools.lru_cache(maxsize=64)
def compile_regex(pattern: str, flags: str, by_line: bool = False) -> Regex | None:
    """None if the pattern or the flags are invalid."""
    try:
        return Regex(pattern, flags, by_line)
    except ExpressionError:
        return None
