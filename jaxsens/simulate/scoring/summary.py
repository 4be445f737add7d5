"""From blocks to tables: each replication, and means with Monte Carlo standard errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..running.store import Block, Cell, cells_of, point_name

Blocks = dict[Cell, list[Block]]
_FIRST = [
    "coverage",
    "qte_coverage",
    "hull_contains",
    "width",
    "hull_width",
    "population_width",
    "bias",
    "abs_error",
    "mse",
]
_LAST = ("power", "reliable", "confidently_wrong")
_NOT_SCORES = ("lower", "upper", "ci_lower", "ci_upper", "index", "failed", "error", "truth")


def _mean_and_error(name: str, values: np.ndarray) -> dict[str, float]:
    count = values.size
    mean = values.mean() if count else np.nan
    error = values.std(ddof=1) / np.sqrt(count) if count > 1 and np.isfinite(mean) else np.nan
    if name == "mse":
        name, mean, error = "rmse", np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0
    return {name: mean, f"{name}_se": error}


def joined(blocks: list[Block], replications: int) -> Block:
    """In the replications' order, so that sums do not depend on how the work was divided.

    What a block lacks, as one from an earlier release lacks estimates, is NaN.
    """
    index, order = np.unique(np.concatenate([b["index"] for b in blocks]), return_index=True)
    examples, found = {name: values for block in blocks for name, values in block.items()}, {}
    for name, example in examples.items():
        nothing = "" if name == "error" else np.nan
        parts = [
            b.get(name, np.full((b["index"].size, *example.shape[1:]), nothing)) for b in blocks
        ]
        found[name] = np.concatenate(parts)[order[index < replications]]
    return found


def by_cell(settings: dict[str, Any], blocks: Blocks) -> Iterator[tuple[dict[str, Any], Block]]:
    """The names of each cell that has results, and those."""
    points = {point_name(point): point for point in settings["points"]}
    for cell in filter(blocks.get, cells_of(settings)):
        names = {"design": settings["design"], "n_source": cell.size[0], "n_target": cell.size[1]}
        names |= {name: points[cell.point][name] for name in settings["grid"]}
        yield names | {"method": cell.method}, joined(blocks[cell], settings["replications"])


def summarise(settings: dict[str, Any], blocks: Blocks) -> pd.DataFrame:
    """A row for each cell and pair. Failed replications are counted, not averaged."""
    rows = []
    for names, found in by_cell(settings, blocks):
        others = sorted(set(found) - {*_FIRST, *_LAST, *_NOT_SCORES})
        for k, (gamma, lam) in enumerate(settings["pairs"]):
            failed = found["failed"][:, k] > 0
            row = names | {"gamma": gamma, "lam": lam}
            row.update(replications=failed.size, failed=failed.sum())
            for name in filter(found.__contains__, (*_FIRST, *others, *_LAST)):
                values = found[name][~failed, k]
                row.update(_mean_and_error(name, values[~np.isnan(values)]))
            rows.append(row)
    frame = pd.DataFrame(rows)
    last = [name + end for name in _LAST for end in ("", "_se") if name in frame]
    return frame[[*frame.columns.drop(last), *last]]


def _items(settings: dict[str, Any]) -> dict[str, Any]:
    """The columns that tell an analysis's quantities apart."""
    if settings["estimand"] == "survival":
        return {"arm": np.repeat([0, 1], len(settings["times"])), "time": settings["times"] * 2}
    return {"tau": np.ravel(settings["taus"])} if settings["estimand"] == "qte" else {}


def each_replication(settings: dict[str, Any], blocks: Blocks) -> pd.DataFrame:
    """A row for each cell, replication, pair and quantity."""
    frames, items, (gammas, lams) = [], _items(settings), np.transpose(settings["pairs"])
    for names, found in by_cell(settings, blocks):
        columns: dict[str, Any] = {"replication": found["index"][:, None, None]}
        columns |= {"gamma": gammas[:, None], "lam": lams[:, None], **items}
        columns |= {name: found.get(name, np.array(np.nan)) for name in _NOT_SCORES[:4]}
        columns["reliable"] = found.get("reliable", np.zeros((1, 1)))[..., None] > 0
        columns["error"] = found.get("error", np.array([""]))[:, None, None]
        if "truth" in found:
            columns |= {
                "true_lower": found["truth"][:, :, 0],
                "true_upper": found["truth"][:, :, 1],
            }
        values = map(np.ravel, np.broadcast_arrays(*columns.values()))
        frames.append(pd.DataFrame(names | dict(zip(columns, values, strict=True))))
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
