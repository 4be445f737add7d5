"""Plots of bounds with their limits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import check_choice
from .style import ARMS, AXIS_NAMES, COLOURS, SYMBOLS, axes, colours, finish, literal

_MOST_NAMED = 8


def _name(keys: dict[str, Any]) -> str:
    return ", ".join(ARMS[v] if k == "arm" else f"{SYMBOLS[k]} = {v:g}" for k, v in keys.items())


def _mark_unbounded(ax: Axes, part: pd.DataFrame, x: str, colour: Any) -> None:
    for name, edge, marker in (("ci_lower", 0, "v"), ("ci_upper", 1, "^")):
        at = part[x][np.isinf(part[name])]
        if len(at):
            place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.scatter(at, np.full(len(at), edge), 20, color=colour, marker=marker, **place)


def _ribbons(ax: Axes, frame: pd.DataFrame, x: str, by: list[str], step: bool = False) -> None:
    """For each group, the bounds as solid lines and the limits as dashed ones."""
    values = frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy()
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (-1, 1)
    room = 0.08 * (high - low) or 1
    style: dict[str, Any] = (
        {"drawstyle": "steps-post"} if step else {"marker": "o", "markersize": 3}
    )
    for number, ((keys, part), colour) in enumerate(
        zip(frame.groupby(by), colours(), strict=False)
    ):
        part = part.sort_values(x)
        # An unbounded limit runs off the plot.
        lower, upper, *limits = (
            part[["lower", "upper", "ci_lower", "ci_upper"]]
            .clip(low - 50 * room, high + 50 * room)
            .T.values
        )
        label = _name(dict(zip(by, keys, strict=True))) if number < _MOST_NAMED else None
        if not step:
            _mark_unbounded(ax, part, x, colour)
        if len(part) == 1:
            at = part[x] + 0.01 * number
            ax.vlines(at, *limits, color=colour, linestyle="--", linewidth=1)
            ax.plot(
                [at.item()] * 2,
                [*lower, *upper],
                color=colour,
                linewidth=4,
                marker="o",
                label=label,
            )
            continue
        ax.fill_between(
            part[x],
            lower,
            upper,
            color=colour,
            alpha=0.15,
            linewidth=0,
            step="post" if step else None,
        )
        if not step:
            # Lines to an unbounded value would cross the whole plot; an arrowhead stands for it.
            lower, upper, *limits = (
                np.where((low <= line) & (line <= high), line, np.nan)
                for line in (lower, upper, *limits)
            )
        ax.plot(part[x], lower, color=colour, label=label, **style)
        ax.plot(part[x], upper, color=colour, **style)
        ax.plot(
            part[x],
            np.transpose(limits),
            "--" if step else "_--",
            color=colour,
            linewidth=0.9,
            drawstyle=style.get("drawstyle"),
        )
    ax.plot([], [], "--", color="0.3", linewidth=0.9, label="confidence limits")
    if finite.size < values.size:
        ax.plot([], [], "^", color="0.3", markersize=4, label="unbounded")
    ax.set_ylim(low - room, high + room)


def effects(ax: Axes | None, frame: pd.DataFrame, outcome: str, x: str | None, effect: str) -> Axes:
    dimensions = [name for name in AXIS_NAMES if name in frame]
    x = x or max(dimensions, key=lambda name: frame[name].nunique())
    check_choice("x", x, dimensions)
    ax = axes(ax)
    _ribbons(ax, frame, x, [name for name in dimensions if name != x])
    ratio = effect.endswith("ratio")
    null = float(ratio)
    ax.axhline(null, color="0.4", linewidth=0.8, zorder=0)
    low, high = ax.get_ylim()
    # No effect stays in view, and the legend gets room above the lines.
    ax.set_ylim(
        min(low, null - 0.05 * (high - low)), max(high, null) + 0.3 * (high - min(low, null))
    )
    label = f"{effect.capitalize()} of" if "risk" in effect or ratio else "Effect on"
    return finish(
        ax, AXIS_NAMES[x], f"{label} {literal(outcome)}", f"Bounds on the {effect}", "upper left", 3
    )


def quantiles(ax: Axes | None, frame: pd.DataFrame, outcome: str) -> Axes:
    low, high = (frame[frame.bound == bound].reset_index() for bound in ("lower", "upper"))
    wide = low.assign(lower=low.estimate, upper=high.estimate, ci_upper=high.ci_upper)
    ax = axes(ax)
    _ribbons(ax, wide, "tau", ["arm", "gamma", "lam"])
    return finish(ax, AXIS_NAMES["tau"], literal(outcome), "Bounds on each arm's quantiles")


def envelopes(ax: Axes | None, frame: pd.DataFrame, outcome: str) -> Axes:
    ax = axes(ax)
    _ribbons(ax, frame, "threshold", ["arm", "gamma", "lam"], step=True)
    cuts = np.unique(frame.threshold)
    if cuts.size > 100:
        # The outermost thresholds of a heavy-tailed outcome would squeeze all the others.
        ax.set_xlim(*np.quantile(cuts, [0.015, 0.975]))
    return finish(
        ax,
        literal(outcome),
        "Share of the target at or below",
        "Bounds on each arm's CDF",
        "lower right",
    )


def means(ax: Axes | None, frame: pd.DataFrame, outcome: str) -> Axes:
    x, other = sorted(("gamma", "lam"), key=lambda name: -frame[name].nunique())
    ax = axes(ax)
    _ribbons(ax, frame, x, ["arm", other])
    return finish(ax, AXIS_NAMES[x], f"Mean of {literal(outcome)}", "Bounds on each arm's mean")


def survival(
    ax: Axes | None, frame: pd.DataFrame, outcome: str, at_risk: pd.DataFrame, competing: bool
) -> Axes:
    ax = axes(ax)
    _ribbons(ax, frame, "time", ["gamma", "lam", "arm"], step=True)
    ax.set(ylim=(0, 1.02), xticks=at_risk.time.unique())

    def below(text: str, x: float, line: int, across: Any, **style: Any) -> None:
        # Time is in data units and the labels in the axes', while lines are in points.
        place = (across, "axes fraction"), "offset points"
        ax.annotate(text, (x, 0), (0, -46 - 12 * line), *place, fontsize="small", **style)

    below("At risk in the study", 0, 0, "axes fraction")
    for (arm, rows), colour in zip(at_risk.groupby("arm"), colours(), strict=False):
        below(ARMS[arm], -0.01, 1 + arm, "axes fraction", color=colour, ha="right")
        for row in rows.itertuples():
            below(f"{row.at_risk:,}", row.time, 1 + arm, "data", color=colour, ha="center")
    return finish(
        ax,
        literal(outcome),
        "Share without the event",
        "Bounds on "
        + ("one less each arm's cumulative incidence" if competing else "each arm's survival"),
        "lower left",
    )


def forest(ax: Axes | None, frame: pd.DataFrame, effect: str, null: float) -> Axes:
    """A line for each row of `frame`, named by its `group`; hollow if it is not `reliable`."""
    ax, values = axes(ax), frame[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy()
    finite = np.append(values[np.isfinite(values)], null)
    room = 0.08 * np.ptp(finite) or 1
    low, high = finite.min() - room, finite.max() + room
    for place, (row, reliable) in enumerate(
        zip(values.clip(low - room, high + room), frame.reliable, strict=True)
    ):
        colour = COLOURS[0] if reliable else "0.55"
        ax.plot(row[2:], [place] * 2, color=colour, linewidth=1.2)
        ax.plot(
            row[:2],
            [place] * 2,
            "s-",
            color=colour,
            linewidth=5,
            markerfacecolor=colour if reliable else "white",
        )
    names = [
        literal(row.group) + " (not reliable)" * (not row.reliable) for row in frame.itertuples()
    ]
    ax.set_yticks(range(len(frame)), names)
    ax.axvline(null, color="0.4", linewidth=0.8, zorder=0)
    ax.set(xlim=(low, high), ylim=(len(frame) - 0.5, -0.5))
    return finish(
        ax,
        literal(effect[0].upper() + effect[1:]),
        "",
        "Bounds (thick) and confidence limits (thin)",
    )
