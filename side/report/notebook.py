"""How results show themselves in a notebook. Every piece of text is escaped."""

import base64
from collections.abc import Sequence
from html import escape

from matplotlib.figure import Figure

from side.report.style import as_png
from side.report.tables import Table


def as_html(tables: Sequence[Table], warnings: Sequence[str] = (), figures: Sequence[Figure] = ()) -> str:
    """Tables, then warnings, then figures. The outer classes keep MathJax away from any dollar sign in a name."""

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align:left">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    parts = []
    for caption, header, rows in tables:
        parts += [f"<p>{escape(line)}</p>" for line in caption.splitlines()]
        parts.append(f"<table>{row(header, 'th')}{''.join(row(cells, 'td') for cells in rows)}</table>")
    parts += [f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in warnings]
    pictures = (base64.b64encode(as_png(figure)).decode() for figure in figures)
    parts += [f'<img alt="A figure of this result" src="data:image/png;base64,{own}">' for own in pictures]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
