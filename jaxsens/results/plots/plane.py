"""Plots in the (Γ, Λ) plane: the frontier, benchmarks, and the least Λ."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.textpath import TextPath

from .style import AXIS_NAMES, COLOURS, axes, finish, literal

_MOST_NAMED = 6
_STRETCH = 2  # How many times a frontier's own range the axes may grow to hold a mark.
_BADGE = np.array([0.062, 0.082])  # The room that a number needs, as shares of the axes.


class Regions(NamedTuple):
    """One τ's part of a frontier."""

    frame: pd.DataFrame
    curves: pd.DataFrame
    breakdown: pd.DataFrame
    effect: str
    reliable: bool


def badge_places(points: np.ndarray) -> np.ndarray:
    """For each point, as shares of the axes, the nearest place that is clear of all others."""
    steps = np.mgrid[-20:21, -20:21].reshape(2, -1).T / 2
    steps, placed = steps[np.argsort(np.hypot(*(steps - 0.01).T), kind="stable")] * _BADGE, points
    for point in points:
        options = point + steps
        room = np.linalg.norm((options[:, None] - placed) / _BADGE, axis=2)
        clear = (room[:, : len(points)] > 0.7).all(1) & (room[:, len(points) :] > 0.99).all(1)
        clear &= ((options > _BADGE / 2) & (options < 1 - _BADGE / 2)).all(1)
        placed = np.r_[placed, options[clear.argmax(), None]]
    return placed[len(points) :]


def _digit(number: int) -> Path:
    """As a marker. Asking for it as mathematics would start a slow parser."""
    path = TextPath((0, 0), str(number))
    return Path(path.vertices - (path.vertices.min(0) + path.vertices.max(0)) / 2, path.codes)


def _corner(ax: Axes) -> tuple[float, float]:
    return ax.get_xlim()[1], ax.get_ylim()[1]


def _dots(ax: Axes, values: np.ndarray, **style: Any) -> np.ndarray:
    """Mark points, and give their places. One beyond the axes is an arrow at their edge."""
    shown, style = np.minimum(values, _corner(ax)), style | {"clip_on": False, "zorder": 6}
    right, above = (shown != values).T
    for rows, marker in ((~right & ~above, style["marker"]), (right, ">"), (above & ~right, "^")):
        style.update(marker=marker, linestyle="")
        ax.plot(*shown[rows].T, **style)
    return np.asarray(shown)


def _mark(ax: Axes, table: pd.DataFrame) -> None:
    """Benchmarks as dots, the strongest with numbers beside them. The axes' limits are final."""
    ranked = table.loc[(table.gamma * table.lam).sort_values(ascending=False).index]
    values, span = ranked[["gamma", "lam"]].to_numpy(), np.subtract(_corner(ax), 1)
    shown = _dots(ax, values, color="k", marker=".")
    points, off = shown[:_MOST_NAMED], (shown != values).any(1)
    places = 1 + span * badge_places((points - 1) / span)
    leaders = np.stack([points, places, np.full_like(points, np.nan)], 1).reshape(-1, 2)
    ax.plot(*leaders.T, linewidth=0.5, color="0.3", clip_on=False, zorder=5)
    circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
    for number, (name, (x, y)) in enumerate(zip(ranked.covariate, places, strict=False), 1):
        ax.text(
            x, y, str(number), ha="center", va="center", fontsize="x-small", bbox=circle,
            zorder=7, in_layout=False,
        )  # fmt: skip
        where = "Γ = {:.3g}, Λ = {:.3g}".format(*values[number - 1])
        ax.plot(
            [],
            [],
            linestyle="",
            marker=_digit(number),
            color="k",
            markeredgewidth=0.2,
            label=literal(
                f"without {name}" + f" (off the plot: {where})" * bool(off[number - 1]), 50
            ),
        )


def _mark_shift(ax: Axes, table: pd.DataFrame) -> None:
    table = table.sort_values("gamma")
    for column, name, line, face in (
        ("estimate", "least Λ in the target", "-", COLOURS[2]),
        ("ci_lower", "its lower limit", "--", "white"),
    ):
        style: dict[str, Any] = {"color": COLOURS[2], "marker": "s", "markerfacecolor": face}
        values = table[["gamma", column]].dropna().to_numpy()
        off = (_dots(ax, values, **style) != values).any()
        label = name + f" (up to {table[column].max():.3g})" * bool(off)
        ax.plot(*values.T, line, label=label, zorder=6, **style)


def _finish(ax: Axes, title: str) -> Axes:
    return finish(ax, AXIS_NAMES["gamma"], AXIS_NAMES["lam"], literal(title, 50))


def _room_for(values: Any) -> float:
    return float(1 + 1.1 * (np.nanmax(np.append(values, 1)) - 1))


def benchmarks(ax: Axes | None, table: pd.DataFrame) -> Axes:
    ax = axes(ax)
    ax.set(xlim=(1, max(_room_for(table.gamma), 1.1)), ylim=(1, max(_room_for(table.lam), 1.1)))
    _mark(ax, table)
    return _finish(ax, "Bias from leaving out a covariate")


def shift(ax: Axes | None, table: pd.DataFrame) -> Axes:
    ax = axes(ax)
    ax.set(
        xlim=(1, max(_room_for(table.gamma), 1.1)), ylim=(1, max(_room_for(table.estimate), 1.1))
    )
    _mark_shift(ax, table)
    return _finish(ax, "Least Λ that agrees with the target's untreated outcomes")


def frontier(
    ax: Axes | None, regions: Regions, table: pd.DataFrame | None, least: pd.DataFrame | None
) -> Axes:
    ax, (frame, curves, breakdown, effect, reliable) = axes(ax), regions
    # An axis with one value is drawn as a strip.
    right, top = (frame[name].max() if frame[name].max() > 1 else 1.1 for name in ("gamma", "lam"))
    edges = {
        name: curves[curves.curve == name][["gamma", "lam"]].to_numpy()
        for name in ("outer", "inner", "estimate")
    }
    wall, ceiling = right, top
    if len(edges["inner"]) > 1 and (edges["inner"].min(0) == 1).all():
        # Beyond the inner set's edge, all is one colour.
        wall, ceiling = np.minimum([right, top], 1.5 * edges["inner"].max(0) - 0.5)
    marks = [np.empty((0, 2))]
    marks += [] if table is None else [table[["gamma", "lam"]].to_numpy()]
    marks += [] if least is None else [least[["gamma", "estimate"]].to_numpy()]
    # Nothing is known beyond the grid, and a far mark would leave the regions too small to read.
    furthest = np.minimum([right, top], 1 + _STRETCH * (np.array([wall, ceiling]) - 1))
    wanted = 1 + 1.1 * (np.concatenate(marks) - 1)
    wall, ceiling = np.r_[[[wall, ceiling]], np.where(wanted <= furthest, wanted, 1)].max(0)

    style: dict[str, Any] = {"edgecolor": "0.55", "linewidth": 0.6}
    holds = ("#A9D0EA", "conclusion holds") if reliable else ("#CCCCCC", "outside the outer set")
    ax.fill([1, right, right, 1], [1, 1, top, top], facecolor=holds[0], label=holds[1], **style)
    breaks = "conclusion breaks" if reliable else "inner set"
    for name, colour, label in (("outer", "#FDFAF0", "undecided"), ("inner", "#D67B42", breaks)):
        edge, corners = edges[name], np.empty((0, 2))
        if len(edge):
            corners = np.r_[[[edge[0, 0], top]], edge, [[right, edge[-1, 1]], [right, top]]]
        ax.fill(*corners.T, facecolor=colour, label=label, **style)
    ax.plot(*edges["estimate"].T, color="k", linewidth=1.8, label="estimated frontier")
    ax.set(xlim=(1, wall), ylim=(1, ceiling))
    tip = breakdown[breakdown.along == "product"].iloc[0]
    if np.isfinite(tip.estimate):
        inside = tip.gamma <= wall and tip.lam <= ceiling
        label = f"least ΓΛ, {tip.estimate:.2f}" + " (off the plot)" * (not inside)
        ax.plot(
            tip.gamma, tip.lam, "D", color=COLOURS[0], label=label, clip_on=not inside, zorder=5
        )
    if least is not None:
        _mark_shift(ax, least)
    if table is not None:
        _mark(ax, table)
    return _finish(ax, f"Breakdown frontier of the {effect}")
