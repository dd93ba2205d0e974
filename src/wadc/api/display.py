"""What the results share to show in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(axes: "Axes | None") -> "Axes":
    """A new figure comes from pyplot, since that is what a notebook shows by itself."""
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(layout="constrained")
    return axes


def as_html(sentences: Iterable[str], tables: Iterable[tuple[str, pd.DataFrame]]) -> str:
    """Names stay text: pandas escapes the cells."""
    parts = [f"<p>{escape(sentence)}</p>" for sentence in sentences]
    parts += [f"<p><b>{escape(title)}</b></p>{frame.to_html(index=False)}" for title, frame in tables if len(frame)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
