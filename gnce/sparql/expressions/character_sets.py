"""The sets of characters that a regular expression can name, written as RE2's character classes."""

import functools
import re
from typing import NamedTuple

import numpy as np

from gnce.sparql.expressions.re2_binding import Search, compile_re2


class CharacterSet(NamedTuple):
    members: str
    """The text between the brackets of a class."""
    is_negated: bool = False
    ignores_case: bool = False
    """The members' other cases are added before any negation."""
    literal: str = ""
    """The set's only character, if the pattern wrote it as a plain character."""

    def negated(self) -> "CharacterSet":
        return CharacterSet(self.members, not self.is_negated, self.ignores_case)

    def written(self) -> str:
        """Return the set in RE2's syntax."""
        text = self.members if self.literal else f"[^{self.members}]" if self.is_negated else f"[{self.members}]"
        return f"(?i:{text})" if self.ignores_case else text

    def has(self, character: str) -> bool:
        data = character.encode()
        return bool(_set_searcher(self)(data, 0, len(data))[0][0] >= 0)


NOTHING = r"\P{Any}"
LINE_BREAKS = r"\n\r\x{85}\x{2028}\x{2029}"
"""The characters that end a line in Java."""
WORD = r"\pL\pM\p{Nd}\p{Nl}\p{Pc}\x{200C}\x{200D}"
WORD += r"\x{24B6}-\x{24E9}\x{1F130}-\x{1F149}\x{1F150}-\x{1F169}\x{1F170}-\x{1F189}"  # Letters in circles and squares.
_NAME_START = r"\:A-Z_a-z\x{C0}-\x{D6}\x{D8}-\x{F6}\x{F8}-\x{2FF}\x{370}-\x{37D}\x{37F}-\x{1FFF}\x{200C}\x{200D}"
_NAME_START += r"\x{2070}-\x{218F}\x{2C00}-\x{2FEF}\x{3001}-\x{D7FF}\x{F900}-\x{FDCF}\x{FDF0}-\x{FFFD}"
_NAME_START += r"\x{10000}-\x{EFFFF}"
_BY_LETTER = {
    "d": r"\p{Nd}",
    "s": r"\t-\r ",
    "w": WORD,
    "h": r"\t \x{A0}\x{1680}\x{180E}\x{2000}-\x{200A}\x{202F}\x{205F}\x{3000}",
    "i": _NAME_START,
    "c": _NAME_START + r"\-.0-9\x{B7}\x{300}-\x{36F}\x{203F}\x{2040}",
}
ESCAPED_SETS = {
    **{letter: CharacterSet(members) for letter, members in _BY_LETTER.items()},
    **{letter.upper(): CharacterSet(members, is_negated=True) for letter, members in _BY_LETTER.items()},
    "D": CharacterSet(r"\P{Nd}"),
    "S": CharacterSet("[:^space:]"),
}
"""The sets such as \\d, by their letter. \\D and \\S avoid `is_negated`, which is slow within a class."""

_VISIBLE = r"\pL\pM\pN\pP\pS\pZ"
_PROPERTIES = {
    "C": CharacterSet(_VISIBLE, is_negated=True),  # RE2's own lacks the unassigned characters.
    "Cn": CharacterSet(_VISIBLE + r"\p{Cc}\p{Cf}\p{Co}", is_negated=True),
    "LC": CharacterSet(r"\p{Lu}\p{Ll}\p{Lt}"),
    "Letter": CharacterSet(r"\pL"),
    "Digit": CharacterSet(r"\p{Nd}"),
    "ASCII": CharacterSet("[:ascii:]"),
}
_JAVA_CLASSES = ("Alnum", "Blank", "Graph", "Print", "XDigit")
"""Java's classes of ASCII characters that Oxigraph lacks. It reads Java's others, such as Alpha, as Unicode's."""
_BLOCKS = {
    "BasicLatin": r"\x00-\x7F",
    "Latin-1Supplement": r"\x80-\xFF",
    "CombiningDiacriticalMarks": r"\x{300}-\x{36F}",
}
_PROPERTY_NAME = re.compile(r"(?:Is|gc=|general_category=|sc=|script=|Script=)?([A-Za-z_]+)")


@functools.lru_cache(maxsize=64)
def _set_searcher(characters: CharacterSet) -> Search:
    """Return a search for runs of the set's characters."""
    compiled = compile_re2(characters.written() + "+")
    assert compiled, "A set is always written in RE2's syntax."
    return compiled.search


def member(code: int) -> str:
    """Return RE2's escape for a code point."""
    return f"\\x{{{code:X}}}"


@functools.lru_cache(maxsize=4096)
def literal_set(character: str, ignores_case: bool) -> CharacterSet:
    return CharacterSet(character if character.isalnum() else member(ord(character)), False, ignores_case, character)


def property_set(name: str) -> CharacterSet | None:
    """Return the set \\p{name}: a general category, a script, or one of a few blocks and classes. Otherwise None."""
    if name in _JAVA_CLASSES:
        return CharacterSet(f"[:{name.lower()}:]")
    if name[:2] in ("Is", "In") and name[2:] in _BLOCKS:
        return CharacterSet(_BLOCKS[name[2:]])
    if not (match := _PROPERTY_NAME.fullmatch(name)):
        return None
    native = CharacterSet(f"\\p{{{match[1]}}}")
    return _PROPERTIES.get(match[1]) or (native if compile_re2(native.written()) else None)


@functools.cache
def _every_character() -> bytes:
    codes = np.concatenate([np.arange(0xD800), np.arange(0xE000, 0x110000)])
    return codes.astype("<u4").tobytes().decode("utf-32-le").encode()


@functools.lru_cache(maxsize=256)
def ranges_of(characters: CharacterSet) -> str:
    """Return the set as ranges with no negation, since RE2 cannot nest classes. This searches all of Unicode."""
    text, search = _every_character(), _set_searcher(characters)
    ranges, end = [], 0
    while (span := search(text, end, len(text))[0])[0] >= 0:
        start, end = span
        first, last = (part.decode(errors="ignore") for part in (text[start : start + 4], text[max(end - 4, 0) : end]))
        ranges.append(f"{member(ord(first[0]))}-{member(ord(last[-1]))}")
    return "".join(ranges) or NOTHING
