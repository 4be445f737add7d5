"""Plots of effects, and of each arm's quantiles, means and curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...data.labels import Labels
from ...errors import check_choice
from . import intervals
from .style import AXIS_NAMES, COLOURS, axes, finish, literal

_ACROSS, _UPRIGHT = 44, 32  # Letters in a line of an axis's name.


def effects(ax: Axes | None, frame: pd.DataFrame, outcome: str, x: str | None, effect: str) -> Axes:
    dimensions = [name for name in AXIS_NAMES if name in frame]
    x = x or max(dimensions, key=lambda name: frame[name].nunique())
    check_choice("x", x, dimensions)
    ax, null = axes(ax), float(effect.endswith("ratio"))
    intervals.draw(ax, frame, x, [name for name in dimensions if name != x], holding=[null])
    ax.axhline(null, color="0.4", linewidth=0.8, zorder=0)
    label = "Effect on" if effect.endswith("effect") else f"{effect.capitalize()} of"
    y = literal(f"{label} {outcome}", _UPRIGHT)
    return finish(ax, AXIS_NAMES[x], y, f"Bounds on the {effect}")


def quantiles(ax: Axes | None, frame: pd.DataFrame, labels: Labels) -> Axes:
    low, high = (frame[frame.bound == bound].reset_index() for bound in ("lower", "upper"))
    wide = low.assign(lower=low.estimate, upper=high.estimate, ci_upper=high.ci_upper)
    ax, y = axes(ax), literal(labels.measure, _UPRIGHT)
    intervals.draw(ax, wide, "tau", ["arm", "gamma", "lam"], labels.arm_titles)
    return finish(ax, AXIS_NAMES["tau"], y, "Bounds on each arm's quantiles")


def envelopes(ax: Axes | None, frame: pd.DataFrame, labels: Labels) -> Axes:
    ax, cuts = axes(ax), np.unique(frame.threshold)
    intervals.draw(ax, frame, "threshold", ["arm", "gamma", "lam"], labels.arm_titles, step=True)
    if cuts.size > 100:
        # The outermost thresholds of a heavy-tailed outcome would squeeze all the others.
        ax.set_xlim(*np.quantile(cuts, [0.015, 0.975]))
        ax.locator_params("x", nbins=5)
    x = literal(labels.measure, _ACROSS)
    return finish(ax, x, "Share at or below", "Bounds on each arm's CDF")


def means(ax: Axes | None, frame: pd.DataFrame, labels: Labels) -> Axes:
    x, other = sorted(("gamma", "lam"), key=lambda name: -frame[name].nunique())
    ax, y = axes(ax), literal(f"Mean of {labels.measure}", _UPRIGHT)
    intervals.draw(ax, frame, x, ["arm", other], labels.arm_titles)
    return finish(ax, AXIS_NAMES[x], y, "Bounds on each arm's mean")


def survival(
    ax: Axes | None, frame: pd.DataFrame, labels: Labels, at_risk: pd.DataFrame, competing: bool
) -> Axes:
    ax, x = axes(ax), literal(labels.measure, _ACROSS)
    intervals.draw(ax, frame, "time", ["arm", "gamma", "lam"], labels.arm_titles, step=True)
    ax.set(ylim=(0, 1.02), xticks=at_risk.time.unique())
    size = ax.xaxis.label.get_size()  # type: ignore[attr-defined]

    def below(text: str, at: float, line: int, across: Any, **style: Any) -> None:
        # Time is in data units and the labels in the axes', while lines are in points.
        drop = size * (4.2 + 1.1 * line + 1.2 * x.count("\n"))
        place = (across, "axes fraction"), "offset points"
        ax.annotate(text, (at, 0), (0, -drop), *place, fontsize="small", **style)

    below("At risk in the study", 0, 0, "axes fraction")
    pairs = len(frame[["gamma", "lam"]].drop_duplicates())
    for arm, rows in at_risk.groupby("arm"):
        name, colour = literal(labels.arm_titles[arm], 14, 1), COLOURS[arm * pairs % len(COLOURS)]
        below(name, -0.04, 1 + arm, "axes fraction", color=colour, ha="right")
        for row in rows.itertuples():
            below(f"{row.at_risk:,}", row.time, 1 + arm, "data", ha="center")
    curve = "share without the event" if competing else "survival"
    y = "One less the cumulative incidence" if competing else "Share without the event"
    return finish(ax, x, y, f"Bounds on each arm's {curve}", below=3)


def forest(ax: Axes | None, frame: pd.DataFrame, effect: str, null: float) -> Axes:
    """A line for each row of `frame`, named by its `group`; hollow if it is not `reliable`."""
    ax, values = axes(ax), frame[intervals.VALUES].to_numpy()
    ends, places = intervals.extent(values, null), np.arange(len(frame))
    for sound, colour, face in ((True, COLOURS[0], COLOURS[0]), (False, "0.55", "white")):
        rows = frame.reliable.to_numpy() == sound
        style: dict[str, Any] = {"color": colour, "marker": "s", "markerfacecolor": face}
        style["label"] = None if sound or not rows.any() else "not reliable"
        intervals.bars(ax, places[rows], values[rows], ends, True, **style)
    ax.set_yticks(places, [literal(name, 24, 2) for name in frame.group], fontsize="small")
    ax.axvline(null, color="0.4", linewidth=0.8, zorder=0)
    ax.set(xlim=ends, ylim=(len(frame) - 0.5, -0.5), gid="rows")
    ax.locator_params("x", nbins=4)
    x = literal(effect[0].upper() + effect[1:], 30, 4)
    return finish(ax, x, "", "Bounds (thick) and confidence limits (thin)")
