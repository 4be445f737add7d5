"""The least bias that breaks a conclusion, and the grid that shows it best."""

from typing import Any

import numpy as np
import pandas as pd

from ..engine.frontiers.breakdown import ALONG, Roots
from ..engine.frontiers.conclusions import breakdown_columns
from ..engine.process.rows import Process

GRID_STEPS = 51
_USUAL_ENDS = (4.0, 3.0)  # For an axis along which nothing breaks.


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
    frames = [
        pd.DataFrame({"tau": tau, "along": ALONG, **breakdown_columns(found, limit)})
        for tau, found, limit in zip(taus, roots, limits, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)
