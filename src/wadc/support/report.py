"""A result as its reader gets it: assembled once, then printed as text or, by `html`, made into a page.

report = Report("Review of design 3f2a", "It awaits approval.")
report.summary.finding("It meets the limits.")
report.section("Margins").table(margins)
print(report.text())
"""

import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from wadc.support.tables import TextTable
from wadc.support.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TERMINAL_COLUMNS = 100


class Finding(NamedTuple):
    """What a reader must not miss, in a sentence."""

    text: str
    warning: bool = False


class Paragraph(NamedTuple):
    text: str


class Facts(NamedTuple):
    by_name: Mapping[str, str]


class Table(NamedTuple):
    content: TextTable
    marked: Collection[int]  # the rows that stand out on a page
    terminal_rows: int | None  # the most that a terminal shows. A page shows all


class Plot(NamedTuple):
    draw: Callable[[], "Figure"]  # called only for a page, since it is slow
    caption: str


Block = Finding | Paragraph | Facts | Table | Plot


@dataclass
class Section:
    title: str
    page_only: bool = False  # evidence that would swamp a terminal
    is_appendix: bool = False
    blocks: list[Block] = field(default_factory=list)

    def finding(self, text: str, *, warning: bool = False) -> None:
        self.blocks.append(Finding(text, warning))

    def paragraph(self, text: str) -> None:
        self.blocks.append(Paragraph(text))

    def facts(self, by_name: Mapping[str, str]) -> None:
        """Those with no text are left out."""
        self.blocks.append(Facts({name: text for name, text in by_name.items() if text}))

    def table(
        self, content: TextTable, *, marked: Collection[int] = (), terminal_rows: int | None = None, if_empty: str = ""
    ) -> None:
        """A table with no rows is left out, or replaced by the sentence `if_empty`."""
        if content.rows:
            self.blocks.append(Table(content, marked, terminal_rows))
        elif if_empty:
            self.paragraph(if_empty)

    def plot(self, draw: Callable[[], "Figure"], caption: str) -> None:
        self.blocks.append(Plot(draw, caption))

    def brief(self) -> "Section":
        """What a terminal or a notebook shows of it: no plots, and nothing if it is for the page only."""
        shown: list[Block] = [block for block in self.blocks if not isinstance(block, Plot)]
        return Section(self.title, blocks=[] if self.page_only else shown)

    def lines(self) -> list[str]:
        """As plain text, after a blank line."""
        if not (blocks := self.brief().blocks):
            return []
        lines, indent = (["", self.title], "  ") if self.title else ([""], "")
        for before, block in zip([None, *blocks], blocks, strict=False):
            if before and (type(before) is not type(block) or isinstance(block, Table)):
                lines.append("")
            lines += [indent + line for line in _lines(block)]
        return [printable(line) for line in lines]


class Report:
    """A page opens with the title and with `origin`, which says what it is about, as in `{"Site": "North"}`.

    Text opens with the headline, since whoever gave the command knows the rest. An empty section is not shown.
    """

    def __init__(self, title: str, headline: str, origin: Mapping[str, str] | None = None) -> None:
        self.title, self.headline, self.origin = title, headline, dict(origin or {})
        self.summary = Section("")
        self.sections = [self.summary]

    def section(self, title: str, *, page_only: bool = False) -> Section:
        self.sections.append(Section(title, page_only))
        return self.sections[-1]

    def appendix(self, title: str) -> Section:
        """A section for a long list. It is for the page only, and is printed after the signature."""
        self.sections.append(Section(title, page_only=True, is_appendix=True))
        return self.sections[-1]

    def text(self) -> str:
        return "\n".join([printable(self.headline), *(line for section in self.sections for line in section.lines())])


def _lines(block: Block) -> list[str]:
    match block:
        case Finding(text):
            return [text]  # on one line, so that a script finds it
        case Paragraph(text):
            return textwrap.wrap(printable(text), TERMINAL_COLUMNS, break_long_words=False, break_on_hyphens=False)
        case Facts(by_name):
            width = 2 + max(map(len, by_name), default=0)
            return [f"{name + ':':{width}}{text}" for name, text in by_name.items()]
        case Table((header, rows), _, most):
            left_out = len(rows) - len(rows[:most])
            more = [f"and {left_out:,} more, on the page and in the JSON"] if left_out else []
            return TextTable(header, rows[:most]).lines() + more
    return []
