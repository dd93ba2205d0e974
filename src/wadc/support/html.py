"""A report as one HTML page, which prints on A4 and needs no script, font or picture from outside.

All text is escaped.
"""

import base64
import io
import re
import socket
import time
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from importlib import metadata, resources
from pathlib import Path

from wadc.support.outputs import writing
from wadc.support.report import Block, Facts, Finding, Paragraph, Plot, Report, Section, Table
from wadc.support.text import MINUTE, printable, utc

# Every report starts so, which tells it from a user's own page.
OPENING = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" content='
)
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
SIGNATURE = '<div class="signature"><span>Checked by</span><span>Date</span><span>Signature</span></div>'
SHORT_CELL = 20  # characters. A column of such cells, like times, stays on one line; a longer word may be broken
WHOLE_ROWS = 12  # a table with no more is kept on one sheet
WIDE_COLUMNS = 8  # a table with so many is printed smaller
COMMAND = re.compile(r"`(wadc [^`]+|--[a-z-]+)`")  # as messages quote one
FOOTER_CHARACTERS = 70  # of the title, and of the origin: together they fill two lines


def write_page(report: Report, path: Path) -> None:
    html = page(report, time.time())
    with writing(path, OPENING.encode()) as file:
        file.write(html.encode(errors="replace"))


def page(report: Report, made_s: float) -> str:
    """Each printed sheet says at its foot what it belongs to, and the last before the appendix has room to sign."""
    made = f"{utc(made_s, MINUTE)} UTC"
    origin = report.origin | {"Made": f"{made} by wadc {metadata.version('wadc')} on {socket.gethostname()}"}
    header = _element("h1", report.title) + _element("p", report.headline) + _block(Facts(origin))
    subjects = [_shortened(text) for text in (report.title, *list(report.origin.values())[:1])]
    footer = _css_string(" · ".join([*subjects, f"made {made}"]))
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    style += f"@page {{ @bottom-left {{ content: {footer} }} }}"
    body = _sections(section for section in report.sections if not section.is_appendix) + SIGNATURE
    if appendix := _sections(section for section in report.sections if section.is_appendix):
        body += f'<div class="appendix">{appendix}</div>'
    return (
        f'{OPENING}"{POLICY}"><title>{escape(printable(report.title))}</title><style>{style}</style></head>\n'
        f"<body>\n<header>{header}</header>\n{body}\n</body></html>\n"
    )


def for_notebook(report: Report) -> str:
    """What the terminal shows, in the notebook's own style. The classes keep a $ in a name from opening a formula."""
    body = _element("p", report.headline) + _sections((section.brief() for section in report.sections), heading="h4")
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _sections(sections: Iterable[Section], heading: str = "h2") -> str:
    parts = []
    for section in sections:
        if section.title and section.blocks:
            parts.append(_element(heading, section.title))
        parts += map(_block, section.blocks)
    return "\n".join(parts)


def _block(block: Block) -> str:
    match block:
        case Finding(text, warning):
            return _element("p", text, "finding warning" if warning else "finding")
        case Paragraph(text):
            return _element("p", text)
        case Facts(by_name):
            return f"<dl>{''.join(_element('dt', name) + _element('dd', text) for name, text in by_name.items())}</dl>"
        case Table():
            return _table(block)
        case Plot():
            return _plot(block)


def _table(table: Table) -> str:
    header, rows = table.content
    columns = zip(*rows, strict=True)
    styles = [_column_style(cells, numeric) for cells, numeric in zip(columns, table.content.numeric, strict=True)]

    def line(tag: str, row: Sequence[str], marked: bool = False) -> str:
        cells = "".join(_element(tag, text, style) for text, style in zip(row, styles, strict=True))
        return f'<tr class="marked">{cells}</tr>' if marked else f"<tr>{cells}</tr>"

    body = "\n".join(line("td", row, index in table.marked) for index, row in enumerate(rows))
    style = "table" + " whole" * (len(rows) <= WHOLE_ROWS) + " wide" * (len(header) >= WIDE_COLUMNS)
    return f'<div class="{style}"><table><thead>{line("th", header)}</thead><tbody>{body}</tbody></table></div>'


def _column_style(cells: Sequence[str], numeric: bool) -> str:
    """Long text gives way, so that no table is wider than the sheet."""
    if max(map(len, cells)) <= SHORT_CELL:
        return "number" if numeric else "short"
    return "long" if any(len(word) > SHORT_CELL for text in cells for word in text.split()) else ""


def _plot(plot: Plot) -> str:
    """As SVG. Lines of more than a few thousand points should be drawn with `rasterized=True`."""
    drawing = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot.draw().savefig(drawing, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return f'<figure><img src="{source}" alt="{escape(plot.caption)}">{_element("figcaption", plot.caption)}</figure>'


def _element(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    content = COMMAND.sub(r"<code>\1</code>", escape(printable(text)))
    return f"<{tag}{attribute}>{content}</{tag}>"


def _shortened(text: str) -> str:
    half = FOOTER_CHARACTERS // 2
    return text if len(text) <= FOOTER_CHARACTERS else f"{text[:half]}…{text[-half:]}"


def _css_string(text: str) -> str:
    """Every character is given by its number, so that none can end the string or the style sheet."""
    return '"' + "".join(f"\\{ord(character):x}" for character in printable(text)) + '"'
