"""What all plots share. No global matplotlib setting is changed."""

import io
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.text import Text

from ...errors import AnalysisWarning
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
        beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        place: dict[str, Any] = beside if legend == "beside" else {"loc": legend}
        ax.legend(fontsize="small", framealpha=0.9, ncols=columns, **place)
    for text in ax.findobj(Text):
        _find_font(text)
    return ax


def mark_unreliable(ax: Axes) -> Axes:
    ax.set_title(
        f"NOT RELIABLE: see the warnings\n{ax.get_title('left')}",
        loc="left",
        fontsize="medium",
        color=COLOURS[1],
    )
    return ax


def _lacks(path: str, letters: frozenset[str]) -> frozenset[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return letters
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))


@cache
def _font_with(letters: frozenset[str]) -> str | None:
    # The Last Resort font has every letter, each as a box.
    fonts = (f for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name)
    return next((font.name for font in fonts if not _lacks(font.fname, letters)), None)


def _find_font(text: Text) -> None:
    """Fall back on any installed font that has the letters which the usual one lacks."""
    if text.get_text().isascii():
        return
    letters = _lacks(
        font_manager.findfont(text.get_fontproperties()), frozenset(text.get_text()) - {"\n"}
    )
    if letters and (name := _font_with(letters)):
        text.set_fontfamily([*text.get_fontfamily(), name])
    elif letters:
        warnings.warn(
            f"No font that matplotlib knows has the letters of {text.get_text()!r}, so plots show "
            "boxes. Install one, such as Noto Sans CJK, and delete matplotlib's font cache in "
            f"{matplotlib.get_cachedir()}; or rename the column.",
            AnalysisWarning,
            stacklevel=2,
        )


def png(draw: Callable[..., Any]) -> bytes:
    """What `draw(ax)` draws, with no window and no pyplot state."""
    # For one axes this layout does as well as the constrained one, in one pass rather than two.
    figure, data = Figure(figsize=_SIZE, dpi=150, layout=TightLayoutEngine(pad=0.5)), io.BytesIO()
    draw(figure.add_subplot())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        # `savefig` would draw it twice. Flat colours pack as well by runs, and faster.
        FigureCanvasAgg(figure).print_png(data, pil_kwargs={"compress_type": zlib.Z_RLE})
    return data.getvalue()
