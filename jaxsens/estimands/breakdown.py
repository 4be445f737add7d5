"""The least bias that breaks a conclusion, and the grid that shows it best."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.frontiers.breakdown import ALONG, Roots
from ..engine.process.curves import Pairs
from ..engine.process.rows import Process

GRID_STEPS = 51
_USUAL_ENDS = (4.0, 3.0)  # For an axis along which nothing breaks.


def root_pairs(roots: list[Roots]) -> Pairs:
    """Where each search ended, or (1, 1) if it found nothing."""
    gamma, lam = np.nan_to_num(np.concatenate([found.pairs for found in roots], axis=1), nan=1)
    return Pairs(gamma, lam)


def default_axis(process: Process, roots: list[Roots], axis: int) -> np.ndarray:
    """Values of Γ (axis 0) or Λ that reach a little past the frontier and its confidence sets."""
    furthest = np.max([found.above[axis] for found in roots])
    if np.isnan(furthest):
        return np.linspace(1, _USUAL_ENDS[axis], GRID_STEPS)
    # About what sampling error adds; Γ moves a curve half as fast as Λ.
    noise = min(2 / np.sqrt(process.sizes.units.min()), 0.5) * (2, 1)[axis]
    span = np.expm1(furthest + 0.2 * min(furthest, 1) + noise)
    unit = 10 ** np.floor(np.log10(span))
    span = unit * min(k for k in (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10) if k * unit >= span)
    return np.linspace(1, 1 + span, GRID_STEPS).round(12)


def breakdown_frame(taus: Any, roots: list[Roots], limits: list[Roots]) -> pd.DataFrame:
    rows = []
    for tau, found, limit in zip(taus, roots, limits, strict=True):
        values = np.exp(found.above), np.exp(np.fmin(limit.below, found.above)), *found.pairs
        rows += [(tau, *row) for row in zip(ALONG, *values, strict=True)]
    return pd.DataFrame(rows, columns=["tau", "along", "estimate", "ci_lower", "gamma", "lam"])
