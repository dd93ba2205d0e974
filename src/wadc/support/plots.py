"""The look of the reports' plots. Matplotlib is slow to load, so it is loaded only when one is drawn."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from wadc.support.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c8c8c")
WITH_CONTROL, WITHOUT_CONTROL, GREY = COLOURS[0], COLOURS[1], "#56606a"
WIDTH_IN = 8.0  # on A4 this shrinks by a tenth, and its text is then 8 points high
MOST_PANELS = 4  # in one figure, which then fills under half a sheet
LABEL_LINES = 3

STYLE: dict[Any, Any] = {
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
    "svg.hashsalt": "wadc",  # the same input gives the same picture
    "text.parse_math": False,  # a $ in a channel's name is a $
}


def new_figure(height_in: float = 3.0) -> "Figure":
    """An empty figure as wide as the page. It also sets the reports' plot style for the process."""
    import matplotlib
    from cycler import cycler
    from matplotlib.figure import Figure

    matplotlib.rcParams.update(STYLE | {"axes.prop_cycle": cycler(color=COLOURS)})
    return Figure(figsize=(WIDTH_IN, height_in), layout="constrained")


def label(name: str, columns: int) -> str:
    """A name on lines of at most this length. One too long even so loses its middle: names differ at their ends."""
    lines = textwrap.wrap(name := printable(name), columns)
    if len(lines) > LABEL_LINES:
        lines = [*lines[: LABEL_LINES - 1], f"…{name[1 - columns :]}"]
    return "\n".join(lines)


def by_figure(panels: Sequence[T]) -> list[Sequence[T]]:
    """Divides panels among figures, since a figure cannot run on to the next sheet."""
    return [panels[k : k + MOST_PANELS] for k in range(0, len(panels), MOST_PANELS)]
