"""From arrays to tidy frames, and the notes that go with them."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.limits.nesting import columns
from ..engine.process.curves import Interval, Query
from ..engine.study import Study


def tidy(axes: dict[str, Any], **values: Any) -> pd.DataFrame:
    """A row for each combination of the axes."""
    grids = np.meshgrid(*axes.values(), indexing="ij")
    index = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    # Adding zero turns -0.0 into 0.0.
    return pd.DataFrame(index | {name: np.ravel(column) + 0.0 for name, column in values.items()})


def interval_frame(axes: dict[str, Any], query: Query, interval: Interval) -> pd.DataFrame:
    """From bounds and limits [2, *axes, P]."""
    return tidy(axes | {"gamma": query.gammas, "lam": query.lams}, **columns(interval, query))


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
