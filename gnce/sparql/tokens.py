"""Regular expressions for SPARQL's tokens, shared by the parser, its fast path and others that scan a query's text."""

from gnce.rdf.terms import IRI_CHARACTER

# Most IRIs end after the first class, which is quicker to test than IRI_CHARACTER.
IRI = rf"<[!#-;=?-\[\]_a-z~]*+(?:>|(?:{IRI_CHARACTER}++|\\u[0-9A-Fa-f]{{4}}|\\U[0-9A-Fa-f]{{8}})++>)"
SHORT_STRING = r'"(?:[^"\\\n\r]++|\\.)*+"'
STRING = "|".join(
    [
        r'"""(?:"{0,2}(?:[^"\\]|\\.))*+"""',
        r"'''(?:'{0,2}(?:[^'\\]|\\.))*+'''",
        SHORT_STRING,
        r"'(?:[^'\\\n\r]++|\\.)*+'",
    ]
)
LANGUAGE = r"@[A-Za-z]+(?:-[A-Za-z0-9]+)*"
NUMBER = r"[+-]?(?:(?:[0-9]+\.[0-9]*|\.?[0-9]+)[eE][+-]?[0-9]+|[0-9]*\.[0-9]+|[0-9]+)"
COMMENT = r"#[^\r\n]*"

# The characters of names. Each class lists what it excludes, since that compiles ten times faster.
_NEVER = (
    r"\x00-,./:-@\[-^`{-\xb6\xb8-\xbf\xd7\xf7\u037e\u2000-\u200b\u200e-\u203e\u2041-\u206f\u2190-\u2bff\u2ff0-\u3000"
    r"\ud800-\uf8ff\ufdd0-\ufdef\ufffe\uffff\U000f0000-\U0010ffff"
)
_NOT_FIRST = r"\-\xb7\u0300-\u036f\u203f\u2040"
NAME_LETTER = rf"[^{_NEVER}{_NOT_FIRST}0-9_]"
NAME_START = rf"[^{_NEVER}{_NOT_FIRST}]"
NAME_CHARACTER = rf"[^{_NEVER}]"
VARIABLE = rf"[?$]{NAME_START}[^{_NEVER}\-]*+"
