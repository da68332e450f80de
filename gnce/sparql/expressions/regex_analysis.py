"""What a pattern's form tells before it runs: the text that a match must have, and how slow a search may be."""

from gnce.rdf.values.value import ExpressionError
from gnce.sparql.expressions.character_sets import CharacterSet
from gnce.sparql.expressions.regex_translation import TEXT_END, TEXT_START, Piece, translate

_QUANTIFIERS = ("*", "+", "?", "{")
_OPENINGS = ("(", "(?:")


def required_runs(pattern: str, flags: str, anchor: str, skipped: str) -> list[str]:
    """Return, for each of the pattern's alternatives, the runs of characters that a match has in some case.

    A NUL parts the runs, which hold none of the characters `skipped`, and have `anchor` in place of ^ and $.

    >>> [text.split("\\0") for text in required_runs("^Webs?(ite)|net+s", "", "#", "")]
    [['#Web', '', '', ''], ['net', 's']]
    """
    try:
        pieces = translate(pattern, flags).pieces
    except ExpressionError:
        return []
    texts, depth = [""], 0
    for piece in pieces:
        if piece in (*_OPENINGS, ")"):
            depth += -1 if piece == ")" else 1
            texts[-1] += "\0" * (depth == (piece != ")"))
        elif depth:
            continue
        elif isinstance(piece, CharacterSet):
            texts[-1] += piece.literal if piece.literal and piece.literal not in skipped else "\0"
        elif piece == "|":
            texts.append("")
        elif piece.startswith(("*", "?", "{0")):
            texts[-1] = texts[-1][:-1] + "\0"
        else:
            texts[-1] += anchor if piece in (TEXT_START, TEXT_END) and not texts[-1].endswith(anchor) else "\0"
    return texts


def may_read_far_past_match(pieces: list[Piece]) -> bool:
    """Return whether a search may read any distance past the match that it then gives, as for a*b|a.

    That takes an unbounded repetition with something after it, and another way to match should that fail.
    """
    marks = [piece if isinstance(piece, str) else "" for piece in pieces]
    is_unbounded = any(mark.startswith(("*", "+")) or ",}" in mark for mark in marks[:-1])
    return is_unbounded and ("|" in marks or sum(mark.startswith(_QUANTIFIERS) for mark in marks) > 1)


def overlapping_choices(pieces: list[Piece]) -> int:
    """Count the places at which the pattern takes one of several characters, and matches may be under way together.

    RE2's automaton may need a state for each subset of them. Where those outgrow its cache, each byte of a text costs
    a step for each place. What follows a leading ^ is not counted until its length first varies, since only one match
    is under way there, and neither are the repetitions of a pattern's first character.
    """
    totals, has_options, last = [0], [False], 0
    is_aligned = pieces[:1] == [TEXT_START] and "|" not in pieces
    for place, piece in enumerate(pieces):
        if isinstance(piece, CharacterSet):
            last = int(not piece.literal and not is_aligned)
            totals[-1] += last
        elif piece in _OPENINGS:
            totals.append(0)
            has_options.append(False)
        elif piece == ")":
            last = totals.pop() + has_options.pop()
            totals[-1] += last
        elif piece == "|":
            has_options[-1] = True
        elif piece.startswith(_QUANTIFIERS):
            least, _, most = piece.strip("{}?").partition(",") if piece[0] == "{" else ("0", "", "1")
            is_aligned &= least == most
            totals[-1] += last * max(int(most or least) - 1, 0) * (place > 1)
    return totals[0]
