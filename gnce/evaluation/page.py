"""The parts of an HTML page that loads nothing. Whatever text they are given stays text."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff }
body { max-width: 1180px; margin: auto; padding: 16px }
h1 { margin-bottom: 0 } h2 { margin-top: 2em; border-bottom: 1px solid #d1d9e0 }
p, dt, figcaption { color: #59636e }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(150px, 1fr)); gap: 10px }
dl div { background: #f6f8fa; border-radius: 6px; padding: 8px 12px }
dt { font-size: 14px } dd { margin: 0; font-size: 22px; font-weight: 600 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)) }
.figures { gap: 24px; margin: 24px 0 }
figure { margin: 0 } figcaption b { color: #1f2328 } img { width: 100% }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 15px }
th, td { padding: 4px 12px; text-align: right; white-space: nowrap; border-bottom: 1px solid #d1d9e0 }
th:first-child, td:first-child { text-align: left; padding-left: 0; position: sticky; left: 0; background: #fff }
pre { background: #f6f8fa; border-radius: 6px; padding: 8px 12px; margin-top: 4px; font-size: 13px }
pre { white-space: pre-wrap; overflow-wrap: anywhere }
@media (max-width: 700px) { td:first-child { white-space: normal; overflow-wrap: anywhere; min-width: 130px } }
"""


def page(title: str, parts: Iterable[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{element('h1', title)}\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def tiles(values: Mapping[str, str]) -> str:
    return "<dl>" + "".join(f"<div>{element('dt', k)}{element('dd', v)}</div>" for k, v in values.items()) + "</dl>"


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    lines = ("".join(element("td" if number else "th", cell) for cell in row) for number, row in enumerate(rows))
    return '<div class="table"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def gallery(*figures: tuple[str, str, Figure]) -> str:
    """Each is a title, a note and a figure."""
    return '<div class="figures">' + "".join(_figure(*figure) for figure in figures) + "</div>"


def _figure(title: str, note: str, figure: Figure) -> str:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", dpi=160, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    caption = f"<figcaption>{element('b', title)} {escape(note)}</figcaption>"
    return f'<figure>{caption}<img alt="{escape(title)}" src="{source}"></figure>'
