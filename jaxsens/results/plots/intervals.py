"""Bounds with their limits, as bars or as ribbons. What is unbounded ends in an arrow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .style import COLOURS, MARKERS, SYMBOLS, literal

VALUES = ["lower", "upper", "ci_lower", "ci_upper"]
_MOST_NAMED, _MOST_BARS, _FEW_PLACES = 8, 40, 6


def extent(values: np.ndarray, *also: float) -> tuple[float, float]:
    """An axis that holds all finite values, with more room on a side that needs an arrow."""
    finite = np.append(values[np.isfinite(values)], also)
    low, high = (finite.min(), finite.max()) if finite.size else (-1, 1)
    room = 0.06 * (high - low) or 1
    down, up = (1 + 2 * (values == end).any() for end in (-np.inf, np.inf))
    return low - down * room, high + up * room


def bars(
    ax: Axes, at: Any, values: np.ndarray, ends: Sequence[float], across: bool = False, **style: Any
) -> None:
    """At each place, thick bounds within thin limits; `values` is [places, 4]."""
    at, colour = np.asarray(at, float), style["color"]
    # An arrowhead's centre stays inside the axes.
    inset = 0.02 * (ends[1] - ends[0])
    drawn = values.clip(ends[0] + inset, ends[1] - inset)

    def plot(places: Any, sizes: Any, **own: Any) -> None:
        ax.plot(*((sizes, places) if across else (places, sizes)), **own)

    for pair, width in ((drawn[:, 2:], 1), (drawn[:, :2], 3)):
        path = np.c_[pair, np.full(at.size, np.nan)].ravel()
        plot(at.repeat(3), path, color=colour, linewidth=width, solid_capstyle="butt")
    finite = np.where(np.isfinite(values[:, :2]), values[:, :2], np.nan).ravel()
    plot(at.repeat(2), finite, linestyle="", **style)
    for column, end, marker in (
        (2, -np.inf, "<" if across else "v"),
        (3, np.inf, ">^"[not across]),
    ):
        rows = values[:, column] == end
        if rows.any():
            plot(at[rows], drawn[rows, column], linestyle="", marker=marker, color=colour, ms=6)


def _ribbon(ax: Axes, at: Any, values: np.ndarray, ends: Any, step: bool, **style: Any) -> None:
    colour, lines = style["color"], np.where(np.isfinite(values), values, np.nan)
    how: dict[str, Any] = {"drawstyle": "steps-post"} if step else {}
    filled: dict[str, Any] = {"alpha": 0.15, "linewidth": 0, "step": "post" if step else None}
    ax.fill_between(at, *lines.T[:2], color=colour, **filled)
    marks: dict[str, Any] = {"markevery": max(len(at) // 6, 1), "markersize": 3}
    ax.plot(at, lines[:, 0], **style, **marks, **how)
    style["label"] = None
    ax.plot(at, lines[:, 1], **style, **marks, **how)
    ax.plot(at, lines[:, 2:], "--", color=colour, linewidth=0.8, **how)
    rows = np.flatnonzero(np.isinf(values).any(1))
    rows = rows[:: rows.size // 12 + 1]
    if rows.size:
        bars(ax, at[rows], values[rows], ends, **style)


def draw(
    ax: Axes,
    frame: pd.DataFrame,
    x: str,
    by: list[str],
    arms: Sequence[str] = (),
    *,
    step: bool = False,
    holding: Sequence[float] = (),
) -> None:
    """For each group. A few places get bars, since lines would claim what lies between them."""
    ends, places = extent(frame[VALUES].to_numpy(), *holding), np.unique(frame[x])
    groups = list(frame.groupby(by))
    few = places.size == 1 or (places.size <= _FEW_PLACES and len(frame) <= _MOST_BARS)
    gap = np.diff(places).min() if places.size > 1 else 0.2 * abs(places[0]) or 1
    for number, (keys, part) in enumerate(groups):
        part, named = part.sort_values(x), dict(zip(by, keys, strict=True))
        words = [arms[v] if k == "arm" else f"{SYMBOLS[k]} = {v:g}" for k, v in named.items()]
        style: dict[str, Any] = {
            "color": COLOURS[number % len(COLOURS)],
            "marker": MARKERS[number % len(MARKERS)],
            "label": literal(", ".join(words), 48, 2) if number < _MOST_NAMED else None,
        }
        at, values = part[x].to_numpy(float), part[VALUES].to_numpy()
        if few:
            aside = gap * min(0.12, 0.7 / len(groups)) * (number - (len(groups) - 1) / 2)
            bars(ax, at + aside, values, ends, **style)
        else:
            _ribbon(ax, at, values, ends, step, **style)
    if few:
        ax.set(xlim=(places[0] - gap / 2, places[-1] + gap / 2), xticks=places)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.plot([], [], "-" if few else "--", color="0.3", linewidth=0.8, label="confidence limits")
    if np.isinf(frame[VALUES].to_numpy()).any():
        ax.plot([], [], "^", color="0.3", label="unbounded")
    ax.set_ylim(*ends)
