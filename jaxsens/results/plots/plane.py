"""Plots in the (Γ, Λ) plane: the frontier, benchmarks, and the least Λ."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.textpath import TextPath

from .style import AXIS_NAMES, COLOURS, axes, finish, literal

_MOST_NAMED = 8
_BADGE = np.array([0.055, 0.062])  # The room that a number needs, as shares of the axes.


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


def _mark(ax: Axes, table: pd.DataFrame) -> None:
    """Benchmarks as dots, the strongest with numbers beside them. The axes' limits are final."""
    ranked = table.loc[(table.gamma * table.lam).sort_values(ascending=False).index]
    ax.plot(ranked.gamma, ranked.lam, "k.", clip_on=False, zorder=6)
    points = ranked[["gamma", "lam"]].to_numpy()[:_MOST_NAMED]
    span = np.array([ax.get_xlim()[1], ax.get_ylim()[1]]) - 1
    places = 1 + span * badge_places((points - 1) / span)
    leaders = np.stack([points, places, np.full_like(points, np.nan)], 1).reshape(-1, 2)
    ax.plot(*leaders.T, linewidth=0.5, color="0.3", clip_on=False, zorder=5)
    circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
    for number, (name, (x, y)) in enumerate(zip(ranked.covariate, places, strict=False), 1):
        ax.text(
            x, y, str(number), ha="center", va="center", fontsize="x-small", bbox=circle,
            zorder=7, in_layout=False,
        )  # fmt: skip
        ax.plot(
            [],
            [],
            linestyle="",
            marker=_digit(number),
            color="k",
            markeredgewidth=0.2,
            label=f"without {literal(name)}",
        )


def _mark_shift(ax: Axes, table: pd.DataFrame) -> None:
    table = table.sort_values("gamma")
    style: dict[str, Any] = {"color": COLOURS[3], "marker": "^", "clip_on": False, "zorder": 6}
    ax.plot(table.gamma, table.estimate, label="least Λ in the target", **style)
    ax.plot(
        table.gamma, table.ci_lower, "--", markerfacecolor="white", label="its lower limit", **style
    )


def _finish(ax: Axes, title: str) -> Axes:
    return finish(ax, AXIS_NAMES["gamma"], AXIS_NAMES["lam"], title, "beside")


def _room_for(values: Any) -> float:
    return float(1 + 1.1 * (np.nanmax(np.append(values, 1)) - 1))


def benchmarks(ax: Axes | None, table: pd.DataFrame) -> Axes:
    ax = axes(ax)
    ax.set(xlim=(1, max(_room_for(table.gamma), 1.1)), ylim=(1, max(_room_for(table.lam), 1.1)))
    _mark(ax, table)
    return _finish(ax, "Bias from leaving out a covariate")


def shift(ax: Axes | None, table: pd.DataFrame) -> Axes:
    ax = axes(ax)
    _mark_shift(ax, table)
    ax.set(
        xlim=(1, max(_room_for(table.gamma), 1.1)), ylim=(1, max(_room_for(table.estimate), 1.1))
    )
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
    if table is not None:
        wall, ceiling = max(wall, _room_for(table.gamma)), max(ceiling, _room_for(table.lam))
    if least is not None:
        wall, ceiling = max(wall, _room_for(least.gamma)), max(ceiling, _room_for(least.estimate))

    style: dict[str, Any] = {"edgecolor": "0.55", "linewidth": 0.6}
    holds = ("#CFE6F5", "conclusion holds") if reliable else ("#E6E6E6", "outside the outer set")
    ax.fill([1, right, right, 1], [1, 1, top, top], facecolor=holds[0], label=holds[1], **style)
    breaks = "conclusion breaks" if reliable else "inner set"
    for name, colour, label in (("outer", "#F7F0D8", "undecided"), ("inner", "#EDB48F", breaks)):
        edge, corners = edges[name], np.empty((0, 2))
        if len(edge):
            x, y = max(wall, right), max(ceiling, top)
            corners = np.r_[[[edge[0, 0], y]], edge, [[x, edge[-1, 1]], [x, y]]]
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
    return _finish(
        ax,
        "Breakdown frontier of the "
        f"{effect if np.isnan(tip.tau) else f'effect at τ = {tip.tau:g}'}",
    )
