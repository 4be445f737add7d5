"""From κ on a grid to regions and their edges."""

import numpy as np
import pandas as pd

from ..engine.frontiers.confidence_sets import Margins, regions
from ..engine.process.curves import Query
from .frames import tidy


def _crossings(kappa: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Where each column of a rising κ reaches zero, by linear interpolation; else NaN."""
    after = (kappa >= 0).argmax(0)
    before, columns = np.maximum(after - 1, 0), np.arange(kappa.shape[1])
    low, high = kappa[before, columns], kappa[after, columns]
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(low / (low - high), nan=1, posinf=1, neginf=1)
    point = axis[before] + share * (axis[after] - axis[before])
    return np.where(kappa[-1] >= 0, point, np.nan)


def _curve(kappa: np.ndarray, gammas: np.ndarray, lams: np.ndarray) -> np.ndarray:
    """[points, 2] of (Γ, Λ) on the zero level, from the Λ axis to the Γ axis."""
    if kappa[0, 0] >= 0:
        return np.ones((1, 2))
    along_lam, along_gamma = kappa[:, 0] < 0, kappa[0] < 0
    points = np.r_[
        np.c_[gammas, _crossings(kappa.T, lams)][along_lam],
        np.c_[_crossings(kappa, gammas), lams][along_gamma],
    ]
    points = np.unique(points[~np.isnan(points).any(1)], axis=0)
    return np.asarray(points[np.lexsort((-points[:, 1], points[:, 0]))])


def region_frames(
    margins: Margins, taus: np.ndarray, query: Query
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frames of the grid and of the regions' edges. Both axes increase from 1."""
    found = regions(margins, query)
    kappa, low, high = (found[name] for name in ("kappa", "kappa_lower", "kappa_upper"))
    frame = tidy({"tau": taus, "gamma": query.gammas, "lam": query.lams}, **found)
    frame = frame.astype(dict.fromkeys(["broken", "inner", "outer"], bool))
    curves = [
        (tau, name, *point)
        for t, tau in enumerate(taus)
        for name, level in (("estimate", kappa), ("inner", low), ("outer", high))
        for point in _curve(level[t].reshape(query.gammas.size, -1), query.gammas, query.lams)
    ]
    return frame, pd.DataFrame(curves, columns=["tau", "curve", "gamma", "lam"])
