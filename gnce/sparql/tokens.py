"""The SPARQL tokens that both parsers need to find."""

from gnce.rdf.terms import IRI_CHARACTER

IRI = rf"<(?:{IRI_CHARACTER}++|\\u[0-9A-Fa-f]{{4}}|\\U[0-9A-Fa-f]{{8}})*+>"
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
