"""One HTML page that needs nothing else: no script, no font, no picture from outside. All text is escaped."""

import base64
import io
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from wadc.support.outputs import writing

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c")
WIDTH_IN = 10.0

PLOT_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#7a838c",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ec",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "svg.fonttype": "none",  # the browser draws the text, so names in any script show
    "svg.hashsalt": "wadc",  # the same input gives the same page
    "text.parse_math": False,  # a $ in a channel's name is a $
}

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2329; background: #fff; max-width: 62rem; margin: 0 auto;
       padding: 1.5rem 1.25rem 4rem }
h1 { font-size: 1.6rem; margin: 0 } h1, p, li, dd, figcaption { overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; padding-bottom: .25rem; border-bottom: 1px solid #d5dade }
.subtitle, figcaption, dt { color: #56606a } .subtitle { margin: .2rem 0 1.2rem } figcaption { font-size: .87rem }
.notice { border-left: 4px solid #0072b2; background: #eef6fb; padding: .55rem .9rem; margin: .5rem 0 }
.notice.warning { border-color: #c2410c; background: #fdf1ea }
.scroll { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .93rem }
th, td { padding: .3rem .8rem; text-align: left; border-bottom: 1px solid #e6e9ec }
th { border-bottom-color: #7a838c; vertical-align: bottom } .number { text-align: right }
td.number { white-space: nowrap } tr.marked td { background: #fdf1ea }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .15rem 1.2rem } dd { margin: 0 }
figure { margin: 1rem 0; break-inside: avoid } img { max-width: 100%; height: auto }
summary { cursor: pointer; color: #0072b2; margin: .5rem 0 }
"""
# Every report starts so, which tells it from a user's own page.
OPENING = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" content='
)
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def new_figure(height_in: float = 3.2) -> Figure:
    """An empty figure as wide as the page. It also sets the reports' plot style for the process."""
    matplotlib.rcParams.update(PLOT_STYLE)
    return Figure(figsize=(WIDTH_IN, height_in), layout="constrained")


class Page:
    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title = title
        self._parts = [_element("h1", title), _element("p", subtitle, "subtitle")]

    def heading(self, text: str) -> None:
        self._parts.append(_element("h2", text))

    def text(self, text: str) -> None:
        self._parts.append(_element("p", text))

    def notice(self, text: str, *, warning: bool = False) -> None:
        self._parts.append(_element("p", text, "notice warning" if warning else "notice"))

    def bullets(self, items: Iterable[str]) -> None:
        self._parts.append(f"<ul>{''.join(_element('li', item) for item in items)}</ul>")

    def facts(self, facts: Mapping[str, object]) -> None:
        pairs = (_element("dt", name) + _element("dd", value) for name, value in facts.items())
        self._parts.append(f"<dl>{''.join(pairs)}</dl>")

    def table(
        self, header: Sequence[str], rows: Iterable[Sequence[object]], *, marked: Collection[int] = (), folded: str = ""
    ) -> None:
        """Rows whose index is in `marked` stand out. With `folded`, the table opens from a link with that text."""
        cells = [["" if cell is None else str(cell) for cell in row] for row in rows]
        styles = ["number" if _is_numeric(row[k] for row in cells) else "" for k in range(len(header))]

        def line(tag: str, row: Sequence[str], stands_out: bool = False) -> str:
            inner = "".join(_element(tag, cell, style) for cell, style in zip(row, styles, strict=True))
            return f'<tr class="marked">{inner}</tr>' if stands_out else f"<tr>{inner}</tr>"

        body = "\n".join(line("td", row, index in marked) for index, row in enumerate(cells))
        html = f'<div class="scroll"><table><thead>{line("th", header)}</thead><tbody>{body}</tbody></table></div>'
        self._parts.append(f"<details>{_element('summary', folded)}{html}</details>" if folded else html)

    def figure(self, figure: Figure, caption: str) -> None:
        """Adds the figure as SVG. Give lines of more than a few thousand points `rasterized=True`."""
        drawing = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(drawing, format="svg", dpi=160, metadata={"Date": None, "Creator": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
        image = f'<img src="{source}" alt="{escape(caption)}">'
        self._parts.append(f"<figure>{image}{_element('figcaption', caption)}</figure>")

    def html(self) -> str:
        head = f'"{POLICY}">{_element("title", self.title)}<style>{STYLE}</style>'
        body = "\n".join(self._parts)
        return f"{OPENING}{head}</head>\n<body>\n{body}\n</body></html>\n"

    def write(self, path: Path) -> None:
        with writing(path, OPENING.encode()) as file:
            file.write(self.html().encode(errors="replace"))


def _element(tag: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def _is_numeric(cells: Iterable[str]) -> bool:
    starts = [cell.lstrip("+-−<>± ")[:1] for cell in cells]
    filled = [start for start in starts if start]
    return 2 * sum(start.isdigit() for start in filled) > len(filled)
