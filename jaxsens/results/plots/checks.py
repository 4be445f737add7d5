"""Plots of the diagnostics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...errors import InputError
from .style import COLOURS, axes, colours, finish, literal

_MOST_COLUMNS = 20


def overlap(ax: Axes | None, table: pd.DataFrame, arms: Sequence[str]) -> Axes:
    ax, names = axes(ax), {"control": arms[0], "treated": arms[1], "source": "study"}
    for (group, part), colour, hatch in zip(
        table.groupby("group"), colours(), (None, "////"), strict=False
    ):
        edges = np.append(part.left, part.right.iloc[-1])
        ax.stairs(
            part.share,
            edges,
            fill=True,
            facecolor=(colour, 0.3),
            edgecolor=colour,
            hatch=hatch,
            linewidth=1,
            label=literal(names.get(group, group), 48, 2),
        )
    if table.score.iloc[0] == "propensity":
        return finish(ax, "Held-out propensity", "Share of the group", "Overlap between the arms")
    ax.set_xscale("log")
    # Plain numbers read more easily than powers, and need no slow parser for mathematics.
    ax.xaxis.set_major_formatter("{x:g}")
    narrow = table.right.max() < 10 * table.left.min()
    ax.xaxis.set_minor_formatter("{x:g}" if narrow else "")
    return finish(ax, "Held-out density ratio", "Share of the group", "Overlap between the samples")


def balance(ax: Axes | None, table: pd.DataFrame) -> Axes:
    if table.empty:
        raise InputError("This fit has no covariates, so there is no balance to plot.")
    ax, sizes = axes(ax), table.filter(like="_smd").abs()
    shown = sizes.max(axis=1).sort_values().index[-_MOST_COLUMNS:]
    for column in sizes:
        kind, weighted = column.split("_")[0], column.endswith("weighted")
        colour, marker = (COLOURS[0], "o") if kind == "arms" else (COLOURS[1], "s")
        label = f"{kind}, {'after' if weighted else 'before'} weighting"
        ax.plot(
            sizes.loc[shown, column],
            range(len(shown)),
            marker,
            color=colour,
            markerfacecolor=colour if weighted else "none",
            label=label,
        )
    ax.axvline(0.1, color="0.5", linestyle=":", linewidth=1)
    names = [literal(name, 24, 2) for name in table.column[shown]]
    ax.set_yticks(range(len(shown)), names, fontsize="small")
    ax.set(ylim=(-0.6, len(shown) - 0.4), gid="rows")
    title = "Balance" + f" (the {len(shown)} largest of {len(table)})" * (len(shown) < len(table))
    return finish(ax, "Absolute standardised\nmean difference", "", title)


def cdf_calibration(ax: Axes | None, table: pd.DataFrame, arms: Sequence[str]) -> Axes:
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], ":", color="0.5")
    for (arm, part), colour, marker in zip(table.groupby("arm"), colours(), "os", strict=False):
        name = literal(arms[arm], 48, 2)
        ax.plot(part.predicted, part.observed, marker=marker, color=colour, label=name)
    return finish(
        ax,
        "Held-out predicted probability",
        "Observed share",
        "Calibration of the conditional CDFs",
    )
