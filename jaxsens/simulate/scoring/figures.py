"""The files that a finished sweep ends with."""

from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from ...results.plots.style import COLOURS, finish, literal, png
from ...results.text import csv_text
from ...runtime.files import replacing

_SCORES = {
    "coverage": "Coverage of the population hull",
    "qte_coverage": "Coverage of the true quantile effects",
    "cdf_coverage": "Coverage of the CDF bounds",
    "width": "Mean interval width",
    "rmse": "RMSE of the hull's ends",
    "hausdorff": "Hausdorff error of the outer frontier",
}


def _draw(summary: pd.DataFrame, score: str, ax: Axes) -> None:
    methods = list(summary.method.unique())
    pairs = list(dict.fromkeys(zip(summary.gamma, summary.lam, strict=True)))
    for (method, gamma, lam), part in summary.dropna(subset=score).groupby(
        ["method", "gamma", "lam"], sort=False
    ):
        m, k = methods.index(method), pairs.index((gamma, lam))
        label = literal(method) + f" at ({gamma:g}, {lam:g})" * (len(pairs) > 1)
        look = "osD^v"[m % 5] + ("-", "--", ":", "-.")[k % 4]
        ax.errorbar(
            part.n_source,
            part[score],
            1.96 * part[f"{score}_se"],
            fmt=look,
            color=COLOURS[m % len(COLOURS)],
            markerfacecolor="none",
            label=label,
        )
    ax.set_xticks(summary.n_source.unique())
    finish(
        ax,
        "Source rows",
        _SCORES[score],
        f"{literal(summary.design.iloc[0])}: means with 95% Monte Carlo intervals",
    )


def write_summary(folder: Path, summary: pd.DataFrame) -> None:
    """The figures, then `summary.csv`, whose presence marks the sweep as finished."""
    files = {
        f"{name}.png": png(partial(_draw, summary, name)) for name in _SCORES if name in summary
    }
    for name, data in (files | {"summary.csv": csv_text(summary.round(10)).encode()}).items():
        with replacing(folder / name) as file:
            file.write(data)
