"""Tables for a terminal."""

import io
from collections.abc import Container, Sequence

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

_UNLIMITED_WIDTH = 1 << 30


def aligned(rows: Sequence[Sequence[str]], left: Container[int] = (0,)) -> str:
    """Lay rows out in columns, flush right but for those in `left`. No cell is wrapped, cut or read as markup.

    >>> print(aligned([["estimator", "mean"], ["[bold]cset", "1,234.5"]]))
    estimator      mean
    [bold]cset  1,234.5
    """
    if not rows:
        return ""
    columns = (Column(justify="left" if place in left else "right", no_wrap=True) for place in range(len(rows[0])))
    table = Table(*columns, box=None, show_header=False, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(cell.expandtabs()) for cell in row))
    output = io.StringIO()
    Console(file=output, width=_UNLIMITED_WIDTH, height=1, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip(" ") for line in output.getvalue().removesuffix("\n").split("\n"))
