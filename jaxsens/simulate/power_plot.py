"""Power against the size of a study."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from ..results.plots.style import COLOURS, finish
from .planning import Plan
from .scoring.figures import label_of, varying


def draw(plan: Plan, power: float, ax: Axes) -> None:
    """Points were simulated. Lines scale the nearest of them by √n."""
    table, sizes = plan.table, sorted({trial.size for own in plan.trials for trial in own})
    by = varying(table, list(table.columns[1 : table.columns.get_loc("n_source")])) or ["gamma"]
    axis = np.geomspace(sizes[0] / 1.5, sizes[-1] * 1.5, 120)
    for k, ((_, row), trials) in enumerate(zip(table.iterrows(), plan.trials, strict=True)):
        colour, own = COLOURS[k % len(COLOURS)], np.array([trial.size for trial in trials])
        nearness = np.exp(-((4 * np.log(axis / own[:, None])) ** 2) / 2) + 1e-300
        curves = np.array([trial.power(axis / trial.size) for trial in trials])
        needs = f"{row.n_source:,.0f} rows" if np.isfinite(row.n_source) else "not reached"
        label = f"{label_of(dict(row[by]))}: {needs}"
        ax.plot(axis, np.average(curves, 0, nearness), color=colour, label=label)
        found = np.array([trial.scores["power"] for trial in trials])
        error = 1.96 * np.sqrt(found * (1 - found) / len(trials[0].margins))
        ax.errorbar(own, found, error, fmt="osD^v"[k % 5], color=colour, markerfacecolor="none")
    ax.axhline(power, color="grey", linewidth=0.8, zorder=0)
    ax.set(xscale="log", ylim=(-0.02, 1.02), xticks=sizes)
    ax.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
    ax.tick_params("x", labelrotation=45 * (len(sizes) > 6))
    title = "The chance that the limits exclude the null; points are simulated"
    finish(ax, "Rows in the study", "Power", title, beside=True)
