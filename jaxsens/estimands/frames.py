"""From arrays to tidy frames, and the notes that go with them."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.process.curves import Interval, Query
from ..engine.study import Study


def tidy(axes: dict[str, Any], **values: Any) -> pd.DataFrame:
    """A row for each combination of the axes."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    index = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    # Adding zero turns -0.0 into 0.0.
    return pd.DataFrame(index | {name: np.ravel(column) + 0.0 for name, column in values.items()})


def rising(values: np.ndarray, query: Query) -> np.ndarray:
    """[..., P] values, raised to the greatest at any pair with no more Γ and no more Λ.

    More bias can only widen a hull, but noise in its estimate could narrow it.
    """
    values = values.reshape(*values.shape[:-1], query.gammas.size, query.lams.size)
    for axis, grid in ((-2, query.gammas), (-1, query.lams)):
        order = np.argsort(grid, kind="stable")
        values = np.maximum.accumulate(values.take(order, axis), axis).take(np.argsort(order), axis)
    return values.reshape(*values.shape[:-2], -1)


def nested(ends: np.ndarray, query: Query) -> np.ndarray:
    """[lower or upper, ..., P] ends that never narrow as Γ or Λ grows."""
    return np.stack([-rising(-ends[0], query), rising(ends[1], query)])


def interval_frame(axes: dict[str, Any], query: Query, interval: Interval) -> pd.DataFrame:
    """From bounds and limits [2, *axes, P]."""
    (lower, upper), (low, high) = (nested(part, query) for part in interval)
    axes = axes | {"gamma": query.gammas, "lam": query.lams}
    return tidy(axes, lower=lower, upper=upper, ci_lower=low, ci_upper=high)


def pairs_last(interval: Interval) -> Interval:
    return Interval(*(part.swapaxes(-1, -2) for part in interval))


def unbounded(study: Study, frame: pd.DataFrame) -> list[str]:
    """Why some quantiles' limits are infinite, if they are."""
    count = int(np.isinf(frame[["ci_lower", "ci_upper"]].to_numpy()).any(1).sum())
    why = (
        "within the observed outcomes. If the outcome has known limits, declare them with support=."
    )
    if study.horizon is not None:
        why = (
            f"by the horizon, {study.horizon:g}. Ask for a lower τ, or for the risk or the "
            "restricted mean."
        )
    return [
        f"{count} of {len(frame)} intervals are unbounded: the band never reaches τ {why}"
    ] * bool(count)
