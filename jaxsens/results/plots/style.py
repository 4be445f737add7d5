"""What all plots share. No global matplotlib setting is changed."""

import textwrap
import warnings
from functools import cache
from itertools import cycle
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from ...errors import AnalysisWarning
from ..text import printable

# After Okabe and Ito, for colour blindness. Neighbours differ in lightness too, for grey print.
COLOURS = ("#00508A", "#E08A00", "#00805E", "#CC79A7", "#A33A00", "#56B4E9", "#000000")
MARKERS = "osDPXp*"  # Triangles mean "unbounded".
SIZE = (7, 4.5)
AXIS_NAMES = {"tau": "Quantile level τ", "gamma": "Confounding Γ", "lam": "Outcome shift Λ"}
SYMBOLS = {"tau": "τ", "gamma": "Γ", "lam": "Λ"}


def colours() -> "cycle[str]":
    return cycle(COLOURS)


def axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=SIZE, layout="constrained")[1]


def literal(text: Any, width: int = 0, lines: int = 3) -> str:
    """A user's text, which matplotlib must not read as mathematics; wrapped to any `width`."""
    text = printable(text)
    if width:
        parts = textwrap.wrap(text.replace(" = ", "\0=\0"), width, break_on_hyphens=False)
        text = "\n".join(parts[:lines]).replace("\0", " ") + "…" * (len(parts) > lines)
    return text.replace("$", r"\$")


def finish(ax: Axes, x: str, y: str, title: str, beside: bool = False, below: int = 0) -> Axes:
    """The legend goes where it hides nothing: `beside`, or under so many more lines of text."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    handles, names = ax.get_legend_handles_labels()
    if handles:
        lines = 3.6 + 1.2 * (below + x.count("\n"))
        drop = -lines * ax.xaxis.label.get_size() / 72  # type: ignore[attr-defined]
        under = ax.transAxes + ScaledTranslation(0, drop, ax.figure.dpi_scale_trans)
        widths = sorted(max(map(len, name.splitlines())) for name in names)
        place: dict[str, Any] = {"bbox_to_anchor": (1.01, 1)}
        if not beside:
            place = {"bbox_to_anchor": (0, 0), "bbox_transform": under, "columnspacing": 1}
            place["ncols"] = 1 + (sum(widths[-2:]) <= 48)
        ax.legend(fontsize="small", frameon=False, loc="upper left", borderaxespad=0, **place)
    for text in ax.findobj(Text):
        _find_font(text)
    return ax


def mark_unreliable(ax: Axes) -> Axes:
    ax.set_title(
        f"NOT RELIABLE: see the warnings\n{ax.get_title('left')}",
        loc="left",
        fontsize="medium",
        color=COLOURS[4],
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
