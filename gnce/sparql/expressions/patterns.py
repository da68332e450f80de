"""XPath's regular expressions in RE2's syntax.

As in most engines, and unlike XPath, \\w takes the underscore and no symbols, and \\b, \\xHH, \\uHHHH, (?i) and any
escaped punctuation are allowed.
"""

import re

from gnce.errors import QueryError
from gnce.rdf.values.value import ExpressionError

_NAME_START = r":A-Z_a-z\x{C0}-\x{D6}\x{D8}-\x{F6}\x{F8}-\x{2FF}\x{370}-\x{37D}\x{37F}-\x{1FFF}\x{200C}\x{200D}"
_NAME_START += r"\x{2070}-\x{218F}\x{2C00}-\x{2FEF}\x{3001}-\x{D7FF}\x{F900}-\x{FDCF}\x{FDF0}-\x{FFFD}"
_NAME_START += r"\x{10000}-\x{EFFFF}"
_SETS = {
    "w": r"\pL\pM\p{Nd}\p{Nl}\p{Pc}",
    "i": _NAME_START,
    "c": _NAME_START + r"\-.0-9\x{B7}\x{300}-\x{36F}\x{203F}\x{2040}",
}
_IN_CLASS = {"d": r"\p{Nd}", "D": r"\P{Nd}", "s": r"\s", "S": r"\S", **_SETS}
_ESCAPE = r"\\(?:[pP]\{[\w-]*\}|[pP][A-Z]|[xu]\{[0-9A-Fa-f]+\}|x[0-9A-Fa-f]{2}|u[0-9A-Fa-f]{4}|.)"
_TOKEN = re.compile(rf"{_ESCAPE}|\(\?(?:[is]*:|i\))?|-\[|.", re.DOTALL)


def refusal(pattern: str, feature: str) -> QueryError:
    return QueryError(
        f"The regular expression {pattern[:80]!r} has {feature}, which RE2 cannot run. gnce uses RE2 so that every "
        "match takes linear time. Write it another way."
    )


def translate(pattern: str, flags: str) -> str:
    """The flags i, s and x are in the result. Whether ^ and $ match at each line is left to the caller."""
    if flags.strip("smixq"):
        raise ExpressionError
    parts = ["(?i)" if "i" in flags else ""]
    if "q" in flags:
        return parts[0] + "".join(f"\\x{{{ord(character):X}}}" for character in pattern)
    pending = _TOKEN.findall(pattern)[::-1]
    groups = 0
    while pending:
        token = pending.pop()
        if token in ("[", "-["):
            parts += token[:-1], _character_class(pending, pattern)
        elif token == ".":
            parts.append("(?s:.)" if "s" in flags else r"[^\n\r]")
        elif token in ("(?", "\\"):
            raise ExpressionError
        elif token[0] == "\\":
            if token[1] in "123456789" and int(token[1]) <= groups:
                raise refusal(pattern, f"the back-reference {token}")
            parts.append(_escape_outside_class(token, pattern))
        elif not ("x" in flags and token in " \t\n\r"):
            groups += token == "("
            parts.append(token)
    return "".join(parts)


def _escape_outside_class(token: str, pattern: str) -> str:
    if token[1] in "bB":
        return token
    if token[1] in "WIC":
        return f"[^{_SETS[token[1].lower()]}]"
    return f"[{_escape(token, pattern)}]"


def _escape(token: str, pattern: str) -> str:
    """As it is written within a character class."""
    letter = token[1]
    if letter in _IN_CLASS:
        return _IN_CLASS[letter]
    if letter in "pP":
        if token[2:5] == "{Is" or token[2:] == "{Cn}":
            raise refusal(pattern, f"the Unicode class {token}")
        return token
    if letter in "xu" and len(token) > 2:
        return f"\\x{{{token[2:].strip('{}')}}}"
    if letter in "nrtf" or (letter.isascii() and not letter.isalnum()):
        return token
    raise ExpressionError


def _character_class(pending: list[str], pattern: str) -> str:
    """Take a class's tokens, from after its opening bracket, off the end of `pending`."""
    negation = pending.pop() if pending and pending[-1] == "^" else ""
    members: list[str] = []
    complements: list[str] = []  # RE2 has no way to put these in a class.
    while pending and (token := pending[-1]) != "]":
        pending.pop()
        if token == "-[":
            raise refusal(pattern, "a subtraction of character classes")
        if token in ("[", "\\"):
            raise ExpressionError
        if token in (r"\W", r"\I", r"\C"):
            if negation:
                raise refusal(pattern, f"{token} in a negated character class")
            complements.append(_escape_outside_class(token, pattern))
        else:
            members.append(_escape(token, pattern) if token[0] == "\\" else token.replace("^", r"\^"))
    if not pending or not (members or complements):
        raise ExpressionError
    pending.pop()
    classes = [f"[{negation}{''.join(members)}]"] if members else []
    return f"(?:{'|'.join(classes + complements)})"
