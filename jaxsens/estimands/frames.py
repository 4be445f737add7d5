"""From arrays to tidy frames, and the notes that go with them."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsens_kernels import quantile

from ..errors import AnalysisWarning
from ..inference import intervals as effects
from ..inference import wald
from ..inference.process import Estimate, Process, Query
from ..inference.study import Study


def tidy(axes: dict[str, Any], **values: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    # Adding zero turns -0.0 into 0.0.
    return index.assign(**{name: np.ravel(column) + 0.0 for name, column in values.items()})


def interval_frame(axes: dict[str, Any], query: Query, interval: effects.Interval) -> pd.DataFrame:
    (lower, upper), (low, high) = jax.device_get(interval)
    axes = axes | {"gamma": query.gammas, "lam": query.lams}
    return tidy(axes, lower=lower, upper=upper, ci_lower=low, ci_upper=high)


def unbounded(frame: pd.DataFrame) -> list[str]:
    count = int(np.isinf(frame[["ci_lower", "ci_upper"]]).any(axis=1).sum())
    note = (
        f"{count} of {len(frame)} intervals are unbounded: the band never reaches τ within the "
        "observed outcomes. If the outcome has known limits, declare them with support=."
    )
    return [note] * bool(count)


def near_atoms(study: Study, process: Process, fitted: Estimate, query: Query) -> list[str]:
    step = wald.window(process, query.taus)
    low, high = (
        np.ravel(quantile(fitted.curves, study.thresholds, query.taus + s, 2))
        for s in (-step, step)
    )
    near = [atom for atom in study.atoms()[0] if ((low <= atom) & (atom <= high)).any()]
    if not near:
        return []
    note = (
        f"A quantile lies near the atom at {study.outcome} = {near[0]:g}, where intervals that "
        "rest on a density undercover. Use band='studentized'."
    )
    warnings.warn(note, AnalysisWarning, stacklevel=4)
    return [note]
