"""The files that a finished sweep ends with."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...results.plots.files import png
from ...results.plots.style import COLOURS, finish, literal
from ...results.text import csv_text
from ...runtime.files import replacing
from .summary import Blocks, by_cell, summarise

_SCORES = {
    "coverage": "Coverage of the population hull",
    "qte_coverage": "Coverage of the true effects",
    "cdf_coverage": "Coverage of the CDF bounds",
    "power": "Power",
    "width": "Mean interval width",
    "rmse": "RMSE of the hull's ends",
    "hausdorff": "Hausdorff error of the outer frontier",
}
_MOST_LINES, _MOST_ZIPS, _MOST_ZIPPED = 16, 8, 1000


def label_of(names: dict[str, Any]) -> str:
    symbols = {"gamma": "Γ", "lam": "Λ", "n_source": "n", "n_target": "target n"}
    parts = (
        str(value)
        if name == "method"
        else f"{symbols.get(name, name)} = {value:{'g' * isinstance(value, float)}}"
        for name, value in names.items()
    )
    return literal(", ".join(parts))


def varying(frame: pd.DataFrame, names: list[str]) -> list[str]:
    return [name for name in names if frame[name].nunique(dropna=False) > 1]


def _draw(summary: pd.DataFrame, settings: dict[str, Any], score: str, ax: Axes) -> None:
    """Against the grid's parameter with the most values, or else against the size."""
    summary = summary.dropna(subset=score)
    x = max([*settings["grid"], "n_source"], key=lambda name: summary[name].nunique())
    by = varying(
        summary,
        [name for name in ("method", *settings["grid"], "n_source", "gamma", "lam") if name != x],
    )
    lines = list(summary.groupby(by or ["method"], sort=False, dropna=False))
    numeric = summary[x].dtype.kind in "fi"
    for k, (values, part) in enumerate(lines[:_MOST_LINES]):
        part = part.sort_values(x) if numeric else part
        ax.errorbar(
            part[x] if numeric else part[x].map(literal),
            part[score],
            1.96 * part[f"{score}_se"].fillna(0),
            fmt="osD^v"[k % 5] + ("-", "--", ":")[k // len(COLOURS)],
            color=COLOURS[k % len(COLOURS)],
            markerfacecolor="none",
            label=label_of(dict(zip(by or ["method"], values, strict=True))),
        )
    if score.endswith("coverage"):
        ax.axhline(1 - settings["alpha"], color="grey", linewidth=0.8, zorder=0)
    if numeric and summary[x].nunique() <= 8:
        ax.set_xticks(summary[x].unique())
    title = f"{literal(settings['design'])}: means with 95% Monte Carlo intervals"
    title += f"\n(the first {_MOST_LINES} of {len(lines)} lines)" * (len(lines) > _MOST_LINES)
    finish(ax, "Source rows" if x == "n_source" else literal(x), _SCORES[score], title, beside=True)


@np.errstate(all="ignore")
def _zip(cells: list[tuple[dict[str, Any], Any]], settings: dict[str, Any], ax: Axes) -> None:
    """Each replication's limits about the truth, the worst on top, at the first pair."""
    shown = [
        cells[k] for k in np.unique(np.linspace(0, len(cells) - 1, _MOST_ZIPS).round().astype(int))
    ]
    by = varying(
        pd.DataFrame([names for names, _ in shown]), ["method", *settings["grid"], "n_source"]
    )
    link = np.asarray if settings["scale"] == "difference" else np.log
    for place, (_, found) in enumerate(shown):
        item = (found["lower"].shape[-1] - 1) // 2
        truth = link(found["truth"][:_MOST_ZIPPED, 0, :, item]).T
        low, high = (
            link([found[name][:_MOST_ZIPPED, 0, item] for name in ("ci_lower", "ci_upper")]) - truth
        )
        low, high = (values[~np.isnan(low + high)] for values in (low, high))
        order = np.argsort(np.nan_to_num(abs(low + high) / (high - low)))
        ends = np.abs([low, high])
        reach = 2.2 * np.quantile(np.append(ends[np.isfinite(ends)], 1e-12), 0.99)
        low, high = (place + (values[order] / reach).clip(-0.48, 0.48) for values in (low, high))
        colours = np.where((low > place + 1e-9) | (high < place - 1e-9), COLOURS[1], COLOURS[5])
        height = 100 * (np.arange(order.size) + 0.5) / max(order.size, 1)
        ax.hlines(height, low, high, list(colours), linewidth=min(200 / max(order.size, 1), 2))
        ax.axvline(place, color="black", linewidth=0.6)
    labels = [
        label_of({k: names[k] for k in by or ["method"]}).replace(", ", "\n") for names, _ in shown
    ]
    ax.set_xticks(range(len(shown)), labels, fontsize="small")
    ax.axhline(100 * (1 - settings["alpha"]), color="grey", linewidth=0.8)
    pair = label_of(dict(zip(("gamma", "lam"), settings["pairs"][0], strict=True)))
    title = f"{literal(settings['design'])} at {pair}: limits about the truth; orange ones miss it"
    finish(ax, "Each has its own scale", "Centile of the standardised error", title)


def write_summary(folder: Path, settings: dict[str, Any], blocks: Blocks) -> None:
    """The figures, then `summary.csv`, whose presence marks the sweep as finished."""
    summary = summarise(settings, blocks)
    scores = [name for name in _SCORES if name in summary and np.isfinite(summary[name]).any()]
    files = {f"{name}.png": png(partial(_draw, summary, settings, name)) for name in scores}
    if cells := [cell for cell in by_cell(settings, blocks) if "truth" in cell[1]]:
        files["zip.png"] = png(partial(_zip, cells, settings))
    for name, data in (files | {"summary.csv": csv_text(summary.round(10)).encode()}).items():
        with replacing(folder / name) as file:
            file.write(data)
