"""From blocks of scores to means with Monte Carlo standard errors."""

from typing import Any

import numpy as np
import pandas as pd

from ..running.store import Block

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


def _mean_and_error(name: str, values: np.ndarray) -> dict[str, float]:
    count = values.size
    mean = values.mean() if count else np.nan
    error = values.std(ddof=1) / np.sqrt(count) if count > 1 and np.isfinite(mean) else np.nan
    if name == "mse":
        name, mean, error = "rmse", np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0
    return {name: mean, f"{name}_se": error}


def summarise(settings: dict[str, Any], blocks: dict[tuple[int, int], list[Block]]) -> pd.DataFrame:
    """A row for each size, method and pair. Failed replications are counted, not averaged."""
    rows = []
    for (n_source, n_target), parts in blocks.items():
        if not parts:
            continue
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        # In index order, so that sums do not depend on how the work was divided.
        order = np.unique(joined["index"], return_index=True)[1]
        for number, method in enumerate(settings["methods"]):
            scores = {
                k.split(".")[1]: v[order] for k, v in joined.items() if k.startswith(f"{number}.")
            }
            failed = scores.pop("failed") > 0
            for k, (gamma, lam) in enumerate(settings["pairs"]):
                row = {"design": settings["design"], "n_source": n_source, "n_target": n_target}
                row.update(method=method["name"], gamma=gamma, lam=lam)
                row.update(replications=order.size, failed=failed[:, k].sum())
                for name in _FIRST + sorted(set(scores) - set(_FIRST)):
                    row.update(_mean_and_error(name, scores[name][~failed[:, k], k]))
                rows.append(row)
    return pd.DataFrame(rows)
