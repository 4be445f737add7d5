"""Plots of results, each from the frame that the result gives."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import check_choice
from .style import ARMS, AXIS_NAMES, COLOURS, SYMBOLS, axes, colours, finish, literal

_MOST_NAMED = 8


def _name(keys: dict[str, Any]) -> str:
    return ", ".join(ARMS[v] if k == "arm" else f"{SYMBOLS[k]} = {v:g}" for k, v in keys.items())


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
        ax.plot(part[x], lower, color=colour, label=label, **style)
        ax.plot(part[x], upper, color=colour, **style)
        ax.plot(
            part[x],
            np.transpose(limits),
            "--",
            color=colour,
            linewidth=0.9,
            drawstyle=style.get("drawstyle"),
        )
    ax.plot([], [], "--", color="0.3", linewidth=0.9, label="confidence limits")
    ax.set_ylim(low - room, high + room)


def effects(ax: Axes | None, frame: pd.DataFrame, outcome: str, x: str | None) -> Axes:
    dimensions = [name for name in AXIS_NAMES if name in frame]
    x = x or max(dimensions, key=lambda name: frame[name].nunique())
    check_choice("x", x, dimensions)
    ax = axes(ax)
    _ribbons(ax, frame, x, [name for name in dimensions if name != x])
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    low, high = ax.get_ylim()
    # Zero stays in view, and the legend gets room above the lines.
    ax.set_ylim(min(low, -0.05 * (high - low)), max(high, 0) + 0.3 * (high - min(low, 0)))
    title = f"Bounds on the {'quantile' if 'tau' in frame else 'mean'} effect"
    return finish(ax, AXIS_NAMES[x], f"Effect on {literal(outcome)}", title, "upper left", 3)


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


def _mark(ax: Axes, table: pd.DataFrame) -> None:
    """Benchmarks as numbered points: names would overlap near (1, 1)."""
    ranked = table.loc[(table.gamma * table.lam).sort_values(ascending=False).index]
    rest = ranked[_MOST_NAMED:]
    for number, row in enumerate(ranked[:_MOST_NAMED].itertuples(), 1):
        ax.plot(
            row.gamma,
            row.lam,
            "o",
            color="white",
            markeredgecolor="k",
            markersize=11,
            clip_on=False,
            zorder=20 - number,
        )
        label = f"leaving out {literal(row.covariate)}"
        ax.plot(
            row.gamma,
            row.lam,
            linestyle="",
            marker=f"${number}$",
            color="k",
            markeredgewidth=0.2,
            label=label,
            clip_on=False,
            zorder=20 - number,
        )
    if len(rest):
        ax.plot(rest.gamma, rest.lam, "k.", label=f"{len(rest)} weaker covariates", clip_on=False)


def benchmarks(ax: Axes | None, table: pd.DataFrame) -> Axes:
    ax = axes(ax)
    _mark(ax, table)
    ax.set(
        xlim=(1, max(1.3 * table.gamma.max() - 0.3, 1.1)),
        ylim=(1, max(1.3 * table.lam.max() - 0.3, 1.1)),
    )
    return finish(ax, AXIS_NAMES["gamma"], AXIS_NAMES["lam"], "Bias from leaving out a covariate")


def frontier(
    ax: Axes | None,
    frame: pd.DataFrame,
    curves: pd.DataFrame,
    breakdown: pd.DataFrame,
    table: pd.DataFrame | None,
) -> Axes:
    ax = axes(ax)
    right, top = frame.gamma.max(), frame.lam.max()
    zones = (
        (None, "#CFE6F5", "conclusion holds"),
        ("outer", "#F7F0D8", "undecided (outer set)"),
        ("inner", "#EDB48F", "conclusion breaks (inner set)"),
    )
    # An axis with one value is drawn as a strip.
    ceiling, wall = top if top > 1 else 1.1, right if right > 1 else 1.1
    for name, colour, label in zones:
        edge = (
            np.ones((1, 2))
            if name is None
            else curves[curves.curve == name][["gamma", "lam"]].to_numpy()
        )
        corners = np.empty((0, 2))
        if len(edge):
            corners = np.r_[[[edge[0, 0], ceiling]], edge, [[wall, edge[-1, 1]], [wall, ceiling]]]
        ax.fill(*corners.T, facecolor=colour, edgecolor="0.55", linewidth=0.6, label=label)
    edge = curves[curves.curve == "estimate"]
    ax.plot(edge.gamma, edge.lam, color="k", linewidth=1.8, label="estimated frontier")
    tip = breakdown[breakdown.along == "product"].iloc[0]
    if np.isfinite(tip.estimate):
        label = f"tipping point, ΓΛ = {tip.estimate:.2f}"
        ax.plot(tip.gamma, tip.lam, "D", color=COLOURS[0], label=label, clip_on=False, zorder=5)
    inner = curves[curves.curve == "inner"]
    if len(inner) > 1 and inner.gamma.min() == inner.lam.min() == 1:
        # Beyond the inner set's edge, all is one colour.
        wall, ceiling = (
            min(end, 1.5 * inner[c].max() - 0.5) for end, c in ((wall, "gamma"), (ceiling, "lam"))
        )
    if table is not None:
        _mark(ax, table)
        wall, ceiling = max(wall, table.gamma.max()), max(ceiling, table.lam.max())
    ax.set(xlim=(1, wall), ylim=(1, ceiling))
    effect = "the mean effect" if np.isnan(tip.tau) else f"the effect at τ = {tip.tau:g}"
    return finish(
        ax, AXIS_NAMES["gamma"], AXIS_NAMES["lam"], f"Breakdown frontier of {effect}", "upper right"
    )
