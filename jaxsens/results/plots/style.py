"""What all plots share. No global matplotlib setting is changed."""

import io
import warnings
from collections.abc import Callable
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..text import printable

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_SIZE = (7, 4.5)
ARMS = ("control", "treated")
AXIS_NAMES = {"tau": "Quantile level τ", "gamma": "Confounding Γ", "lam": "Outcome shift Λ"}
SYMBOLS = {"tau": "τ", "gamma": "Γ", "lam": "Λ"}


def colours() -> "cycle[str]":
    return cycle(COLOURS)


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=_SIZE, layout="constrained")[1]


def literal(text: Any) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return printable(text).replace("$", r"\$")


def finish(ax: Axes, x: str, y: str, title: str, legend: Any = "best", columns: int = 1) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc=legend, fontsize="small", framealpha=0.9, ncols=columns)
    return ax


def png(draw: Callable[..., Any]) -> bytes:
    """What `draw(ax)` draws, with no window and no pyplot state."""
    figure, data = Figure(figsize=_SIZE, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(data, format="png", dpi=150)
    return data.getvalue()
