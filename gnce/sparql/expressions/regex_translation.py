"""Translating regular expressions to RE2's syntax from the dialects of XPath, Java (Jena) and Rust (Oxigraph).

A pattern that is invalid in all three is a SPARQL error. One that RE2 cannot run, or that stores read in different
ways, is refused with the name of the construct. As in Rust, \\d and \\w cover all of Unicode, and \\w matches the
underscore but no symbols.
"""

import re
from typing import NamedTuple

from gnce.errors import QueryError
from gnce.rdf.values.value import ExpressionError
from gnce.sparql.expressions.character_sets import (
    ESCAPED_SETS,
    LINE_BREAKS,
    NOTHING,
    CharacterSet,
    literal_set,
    member,
    property_set,
    ranges_of,
)

Piece = CharacterSet | str
"""A set that matches one character, or RE2's syntax for something that consumes none, such as a bracket."""

TEXT_START, TEXT_END, LINE_START, LINE_END = r"\A", r"\z", "(?m:^)", "(?m:$)"
BOUNDARIES = r"\b", r"\B"

# Higher limits refuse fewer patterns, but let one take more time, memory or stack to translate.
_MAX_LENGTH = 1 << 16
_MAX_NESTING = 50
_MAX_LISTED_SETS = 32  # Each may take a pass over all of Unicode.
_RE2_COUNT = 1_000  # RE2's own limit on n in {n}.
_MAX_COUNT = 100 * _RE2_COUNT  # The limit on n for a single character, which is repeated in several runs.

_QUOTATION = re.compile(r"\\Q(.*?)(?:\\E|\Z)|\\.", re.DOTALL)
_IGNORED = re.compile(r"(?:[ \t\n\r]+|#[^\n]*)+")
_PLAIN_TEXT = re.compile(r"[^\\.*+?()\[{|^$\x80-\U0010FFFF]+(?![*+?{])")
_QUANTIFIER = re.compile(r"[*+?]|\{([0-9]+)(,([0-9]*))?\}")
_GROUP_NAME = re.compile(r"\?P?<([^\W\d][\w.\[\]]*)>")
_INLINE_FLAGS = re.compile(r"\?([imsxu]*)(?:-([imsx]*))?([:)])")
_LOOKING_GROUP = re.compile(r"\?(?:<?[=!]|>)")
_POSIX_CLASS = re.compile(
    r"\[:(\^?)(alnum|alpha|ascii|blank|cntrl|digit|graph|lower|print|punct|space|upper|word|xdigit):\]"
)
_PROPERTY = re.compile(r"([pP])(?:\{([^}]+)\}|([^{]))")
_SURROGATE_PAIR = re.compile(r"u([Dd][89ABab][0-9A-Fa-f]{2})\\u([Dd][C-Fc-f][0-9A-Fa-f]{2})")
_HEXADECIMAL = re.compile(r"[xuU]\{([0-9A-Fa-f]+)\}|x([0-9A-Fa-f]{2})|u([0-9A-Fa-f]{4})|U([0-9A-Fa-f]{8})")
_WORD_EDGE = re.compile(r"[<>]|b\{[a-z-]{1,20}\}")
_OCTAL = re.compile(r"0([0-3][0-7]{2}|[0-7]{1,2})")
_CONTROLS = {"a": 7, "t": 9, "n": 10, "f": 12, "r": 13, "e": 27}
_ANCHORS = {"A": TEXT_START, "z": TEXT_END, "b": BOUNDARIES[0], "B": BOUNDARIES[1]}
_MEANINGLESS_ESCAPES = "FJLMOTYjlmqy"
_RETURN, _NEWLINE = CharacterSet(r"\r"), CharacterSet(r"\n")

_NOT_LINEAR = "gnce uses RE2, so that every match takes linear time, and RE2 cannot run that. Write it another way."
_NOT_IMPLEMENTED = "gnce does not implement that. Write it another way."


class Translation(NamedTuple):
    pieces: list[Piece]
    group_names: dict[str, int]
    reads_past_match: bool
    """Whether a match includes the final line break, which Java's \\Z would only look at."""
    listed_sets: int = 0
    """How many of its sets took a pass over all of Unicode."""


def refusal(pattern: str, feature: str, advice: str = _NOT_LINEAR) -> QueryError:
    return QueryError(f"The regular expression {pattern[:80]!r} has {feature}. {advice}")


def translate(pattern: str, flags: str) -> Translation:
    """Translate a pattern. Raise ExpressionError if it is invalid, and QueryError if gnce refuses it.

    >>> [piece if isinstance(piece, str) else piece.written() for piece in translate(r"(?<year>\\d{4})$", "").pieces]
    ['(', '[\\\\p{Nd}]', '{4,4}', ')', '\\\\z']
    """
    if flags.strip("smixq"):
        raise ExpressionError
    if len(pattern) > _MAX_LENGTH:
        raise refusal(pattern, f"over {_MAX_LENGTH:,} characters", "Shorten it.")
    if "q" in flags:
        return Translation([literal_set(own, "i" in flags) for own in pattern], {}, False)
    return _Parser(pattern, flags).translation()


def _unquoted(match: re.Match[str]) -> str:
    return match[0] if match[1] is None else "".join(member(ord(character)) for character in match[1])


class _Parser:
    def __init__(self, pattern: str, flags: str) -> None:
        self._pattern, self._text, self._at = pattern, _QUOTATION.sub(_unquoted, pattern), 0
        self._given_flags = flags
        self._flags = set(flags.replace("i", "iu"))  # Java's u makes its i apply past ASCII.
        self._pieces: list[Piece] = []
        self._groups, self._group_names = 0, dict[str, int]()
        self._listed_sets, self._reads_past_match = 0, False
        self._refusal: QueryError | None = None

    def translation(self) -> Translation:
        self._alternatives(depth=0)
        if self._peek():
            raise ExpressionError  # A bracket that closes nothing.
        if self._refusal:
            raise self._refusal
        return Translation(self._pieces, self._group_names, self._reads_past_match, self._listed_sets)

    def _refuse_if_valid(self, feature: str, advice: str = _NOT_LINEAR) -> None:
        """Note a refusal but read on, since a pattern that proves invalid is a SPARQL error and is not refused."""
        self._refusal = self._refusal or refusal(self._pattern, feature, advice)

    def _disputed(self, feature: str, fix: str) -> QueryError:
        return refusal(self._pattern, feature, f"Stores and the standard differ on what that means. {fix}")

    def _peek(self, is_in_class: bool = False) -> str:
        """Return the next character, or "" at the end. Under the flag x, skip white space and comments first."""
        ignored = self._match(_IGNORED) if "x" in self._flags else None
        if ignored and "x" in self._given_flags and (is_in_class or "#" in ignored[0]):  # XPath's x keeps these.
            raise self._disputed("a #, or white space in a class, under the flag x", "Put a backslash before it.")
        return self._text[self._at : self._at + 1]

    def _take(self, text: str) -> bool:
        is_next = self._text.startswith(text, self._at)
        self._at += len(text) * is_next
        return is_next

    def _match(self, syntax: re.Pattern[str]) -> re.Match[str] | None:
        if match := syntax.match(self._text, self._at):
            self._at = match.end()
        return match

    # Sequences, groups and repetition.

    def _alternatives(self, depth: int) -> None:
        """Read up to a closing bracket or the pattern's end."""
        while (character := self._peek()) not in ("", ")"):
            if "x" not in self._flags and (plain := self._match(_PLAIN_TEXT)):  # The fast path for plain text.
                ignores_case = "i" in self._flags
                self._pieces += [literal_set(own, ignores_case) for own in plain[0]]
                continue
            self._at += 1
            start = len(self._pieces)
            if character == "|":
                self._pieces.append("|")
            elif character == "(":
                self._group(depth + 1)
            else:
                self._pieces += self._atom(character, depth)
            if character != "|" and len(self._pieces) > start:
                self._repetition(start, depth)

    def _group(self, depth: int) -> None:
        self._check_nesting(depth)
        outer_flags, opening = self._flags, "(?:"
        if flags := self._match(_INLINE_FLAGS):
            self._flags = (self._flags | set(flags[1])) - set(flags[2] or "")
            if flags[3] == ")":  # They hold to the end of the enclosing group.
                return
        elif looking := self._match(_LOOKING_GROUP):
            self._refuse_if_valid(f"the {'atomic group' if looking[0] == '?>' else 'look-around'} ({looking[0]}...)")
        elif (named := self._match(_GROUP_NAME)) or self._peek() != "?":
            self._groups, opening = self._groups + 1, "("
            if named and self._group_names.setdefault(named[1], self._groups) != self._groups:
                raise ExpressionError
        else:
            construct = self._text[self._at :].partition(")")[0][:12]
            raise refusal(self._pattern, f"the group or inline flag ({construct}...)", _NOT_IMPLEMENTED)
        self._pieces.append(opening)
        self._alternatives(depth)
        if not self._take(")"):
            raise ExpressionError
        self._pieces.append(")")
        self._flags = outer_flags

    def _check_nesting(self, depth: int) -> None:
        if depth > _MAX_NESTING:
            raise refusal(self._pattern, f"brackets nested over {_MAX_NESTING} deep", "Take some out.")

    def _repetition(self, start: int, depth: int) -> None:
        """Read a quantifier, if one is next, and apply it to the pieces from `start` on."""
        if not (self._peek() and (quantifier := self._match(_QUANTIFIER))):
            return
        atom, mode = self._pieces[start:], self._peek()
        mode = mode if mode in ("?", "+") and self._take(mode) else ""
        if quantifier[1]:
            self._pieces[start:] = self._counted(atom, quantifier, "?" if mode == "?" else "")
        else:
            self._pieces.append(quantifier[0] + ("?" if mode == "?" else ""))
        if mode == "+" and not (quantifier[0] in "*+" and self._never_backtracks(atom, depth)):
            self._refuse_if_valid(f"the possessive quantifier {quantifier[0]}+")
        while self._peek() and (again := self._match(_QUANTIFIER)):
            self._refuse_if_valid(f"the quantifier {again[0]} right after another", "Put the first in a group.")

    def _counted(self, atom: list[Piece], count: re.Match[str], laziness: str) -> list[Piece]:
        """Return the pieces for atom{m,n}. A single character's count may exceed RE2's limit, and is then split."""
        least, most = float(count[1]), float(count[3] or count[1])  # A float takes any number of digits.
        if least > most:
            raise ExpressionError
        if most > (_MAX_COUNT if len(atom) == 1 else _RE2_COUNT):
            self._refuse_if_valid(f"too many repetitions in {count[0][:40]}")
            return atom
        pieces: list[Piece] = []
        for done in range(0, int(most) or 1, _RE2_COUNT):
            low, high = (int(min(max(limit - done, 0), _RE2_COUNT)) for limit in (least, most))
            is_open = count[2] == "," and done + _RE2_COUNT >= most
            pieces += *atom, f"{{{low},{'' if is_open else high}}}{laziness}"
        return pieces

    def _never_backtracks(self, atom: list[Piece], depth: int) -> bool:
        """Whether a greedy run of the atom is possessive anyway, as no shorter run lets what follows match."""
        rest = self._text[self._at : self._at + 3]
        if len(atom) != 1 or not isinstance(repeated := atom[0], CharacterSet) or "x" in self._flags:
            return False
        if not rest or rest == r"\z" or (rest == "$" and "m" not in self._flags):
            return depth == 0
        if rest[0] in "\\.^$|()[*+?{" or rest[1:2] in ("*", "?", "{"):
            return False
        return not repeated._replace(ignores_case="i" in self._flags).has(rest[0])

    # Atoms.

    def _atom(self, character: str, depth: int) -> list[Piece]:
        if character in "*+?":
            raise ExpressionError
        if character == "{":
            raise self._disputed("a { that starts no count of repetitions", "For the character, write \\{.")
        if character == "^":
            return [LINE_START if "m" in self._flags else TEXT_START]
        if character == "$":
            return [LINE_END if "m" in self._flags else TEXT_END]
        if character == ".":
            return [CharacterSet(NOTHING if "s" in self._flags else r"\n\r", is_negated=True)]
        if character == "[":
            return [self._class(depth + 1)]
        return self._escape_outside_class(depth) if character == "\\" else [self._literal(ord(character))]

    def _literal(self, code: int) -> CharacterSet:
        return self._range(code, code)

    def _range(self, first: int, last: int) -> CharacterSet:
        if first > last:
            raise ExpressionError
        if last > 127 and "i" in self._flags and "u" not in self._flags and chr(last).swapcase() != chr(last):
            raise self._disputed(f"the letter {chr(last)} under (?i)", 'Write (?iu), or give the flag "i".')
        if first == last:
            return literal_set(chr(first), "i" in self._flags)
        return CharacterSet(f"{member(first)}-{member(last)}", ignores_case="i" in self._flags)

    def _escape_outside_class(self, depth: int) -> list[Piece]:
        letter = self._text[self._at : self._at + 1]
        if edge := self._match(_WORD_EDGE):
            raise self._disputed(f"the escape \\{edge[0]}", "Write \\b for a word's edge, or drop the backslash.")
        if letter in _ANCHORS and self._take(letter):
            return [_ANCHORS[letter]]
        if self._take("R"):
            return ["(?:", _RETURN, _NEWLINE, "|", CharacterSet(LINE_BREAKS + r"\v\f"), ")"]
        if self._take("Z"):
            return self._end_before_line_break(depth)
        if "1" <= letter <= "9" or letter == "k":
            raise refusal(self._pattern, f"the back-reference \\{letter}")
        escaped = self._escape()
        return [self._literal(escaped) if isinstance(escaped, int) else escaped]

    def _end_before_line_break(self, depth: int) -> list[Piece]:
        """Translate Java's \\Z. At the pattern's end it may consume the line break, unless it could split \\r\\n."""
        sets = {piece for piece in self._pieces if isinstance(piece, CharacterSet)}
        if depth or self._peek() not in ("", "|") or any(own.has("\r") for own in sets):
            self._refuse_if_valid("\\Z before its end, or after what may match \\r", "Write \\z.")
        self._reads_past_match = True
        return ["(?:", _RETURN, _NEWLINE, "|", CharacterSet(LINE_BREAKS), ")", "?", TEXT_END]

    def _escape(self) -> int | CharacterSet:
        """Read what follows a backslash, in a class or outside, and return a code point or a set."""
        if pair := self._match(_SURROGATE_PAIR):
            return ord(bytes.fromhex(pair[1] + pair[2]).decode("utf-16-be"))
        if digits := self._match(_HEXADECIMAL):
            if (code := int(digits[digits.lastindex or 0], 16)) > 0x10FFFF:
                raise ExpressionError
            return code
        if digits := self._match(_OCTAL):
            return int(digits[1], 8)
        if named := self._match(_PROPERTY):
            if not (found := property_set(named[2] or named[3])):
                advice = "gnce has the general categories, such as \\p{Lu}, and the scripts. Use those, or a range."
                self._refuse_if_valid(f"the Unicode class \\{named[0][:40]}", advice)
            found = (found or CharacterSet(NOTHING))._replace(ignores_case="i" in self._flags)
            return found.negated() if named[1] == "P" else found
        letter = self._text[self._at : self._at + 1]
        self._at += 1
        if letter in ESCAPED_SETS:
            return ESCAPED_SETS[letter]
        if letter in _CONTROLS:
            return _CONTROLS[letter]
        if not letter or letter in _MEANINGLESS_ESCAPES:
            raise ExpressionError
        if letter.isascii() and letter.isalnum():
            raise refusal(self._pattern, f"the escape \\{letter}", _NOT_IMPLEMENTED)
        return ord(letter)

    # Character classes.

    def _class(self, depth: int) -> CharacterSet:
        """Read a character class, from just after its opening bracket."""
        self._check_nesting(depth)
        start, is_negated = self._at, self._take("^")
        operands: list[list[CharacterSet]] = [[]]
        while self._peek(is_in_class=True) != "]" or operands == [[]]:
            if self._take("&&"):
                operands.append([])
            elif posix := self._match(_POSIX_CLASS):
                operands[-1].append(CharacterSet(f"[:{posix[2]}:]", bool(posix[1]), "i" in self._flags))
            else:
                operands[-1].append(self._class(depth + 1) if self._take("[") else self._class_item())
        self._at += 1
        if len(operands) > 1 and (not all(operands) or "&" in self._text[start : self._at].replace("&&", "")):
            raise self._disputed("&& with nothing on one side, or beside a single &", "For the character, write \\x26.")
        whole = self._intersection([self._union(operand) for operand in operands])
        return whole.negated() if is_negated else whole

    def _class_item(self) -> CharacterSet:
        is_bracket, first = self._peek(is_in_class=True) == "]", self._class_character()
        if isinstance(first, CharacterSet):
            return first
        if self._peek(is_in_class=True) != "-" or self._text.startswith("-]", self._at):
            return self._literal(first)
        self._class_character()
        if self._peek(is_in_class=True) in ("]", "[", "&") or is_bracket:
            raise self._disputed("a range that has ], [ or & for an end", "Put a backslash before that, or the hyphen.")
        if isinstance(last := self._class_character(), CharacterSet):
            raise ExpressionError
        return self._range(first, last)

    def _class_character(self) -> int | CharacterSet:
        if (pair := self._text[self._at : self._at + 2]) in ("-[", "--", "~~"):
            feature = f"a subtraction of character classes, {pair}"
            raise self._disputed(feature, "Write [a-z&&[^aeiou]], or put a backslash before a plain character.")
        if not pair:
            raise ExpressionError
        self._at += 1
        return self._escape() if pair[0] == "\\" else ord(pair[0])

    def _union(self, sets: list[CharacterSet]) -> CharacterSet:
        if len(sets) == 1:
            return sets[0]
        return CharacterSet("".join(map(self._listed, sets)), ignores_case="i" in self._flags)

    def _intersection(self, sets: list[CharacterSet]) -> CharacterSet:
        return sets[0] if len(sets) == 1 else self._union([own.negated() for own in sets]).negated()

    def _listed(self, characters: CharacterSet) -> str:
        """Return a set's members with no negation, so that they can stand within another class."""
        if not characters.is_negated:
            return characters.members
        self._listed_sets += 1
        if self._listed_sets > _MAX_LISTED_SETS:
            raise refusal(self._pattern, f"over {_MAX_LISTED_SETS} negations within classes", "Write fewer.")
        return ranges_of(characters)
