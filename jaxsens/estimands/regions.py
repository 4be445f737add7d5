"""From κ on a grid to regions, zero-level curves and breakdown values."""

from typing import Any

import numpy as np
import pandas as pd

from ..inference.intervals import Margins


def _rising(kappa: np.ndarray) -> np.ndarray:
    """More bias can only widen the hull, so κ is made monotone in Γ and Λ."""
    return np.asarray(np.maximum.accumulate(np.maximum.accumulate(kappa, -1), -2))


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


def _breakdown(
    kappa: np.ndarray, alone: np.ndarray, gammas: np.ndarray, lams: np.ndarray, smooth: bool
) -> dict[str, float]:
    """The broken point with the least ΓΛ, and a lower confidence limit on that product."""

    def points(values: np.ndarray, step_back: int) -> np.ndarray:
        if smooth:
            return _curve(values, gammas, lams)
        # A quantile's κ jumps, so nothing is known between grid points: round outward.
        index = np.maximum(np.argwhere(values >= 0) - step_back, 0)
        return np.asarray(np.c_[gammas[index[:, 0]], lams[index[:, 1]]])

    found = points(kappa, 0)
    gamma, lam = found[found.prod(1).argmin()] if len(found) else (np.nan, np.nan)
    limit = points(alone, 1).prod(1).min(initial=gammas[-1] * lams[-1])
    return {"estimate": gamma * lam, "ci_lower": limit, "gamma": gamma, "lam": lam}


def frontier_tables(
    margins: Margins, taus: np.ndarray, gammas: np.ndarray, lams: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The grid, breakdown and curve frames. Both axes increase from 1."""
    shape = (taus.size, gammas.size, lams.size)
    lower, upper = np.reshape(margins.bounds, (2, *shape)) + 0.0
    kappa, low, high, alone = (np.reshape(values, shape) + 0.0 for values in margins[1:])
    levels = {"estimate": _rising(kappa), "inner": _rising(low), "outer": _rising(high)}
    index = np.meshgrid(taus, gammas, lams, indexing="ij")
    values: dict[str, Any] = dict(zip(("tau", "gamma", "lam"), index, strict=True))
    values.update(lower=lower, upper=upper, kappa=kappa, kappa_lower=low, kappa_upper=high)
    values.update(zip(("broken", "inner", "outer"), (v >= 0 for v in levels.values()), strict=True))

    first, whole = slice(1), slice(None)
    breakdown, curves = [], []
    for t, tau in enumerate(taus):
        for along, (g, k) in {
            "gamma": (whole, first),
            "lam": (first, whole),
            "product": (whole, whole),
        }.items():
            parts = levels["estimate"][t, g, k], _rising(alone[t])[g, k], gammas[g], lams[k]
            breakdown.append(
                {"tau": tau, "along": along, **_breakdown(*parts, bool(np.isnan(tau)))}
            )
        for name, level in levels.items():
            curves += [(tau, name, *point) for point in _curve(level[t], gammas, lams)]
    return (
        pd.DataFrame({name: column.ravel() for name, column in values.items()}),
        pd.DataFrame(breakdown),
        pd.DataFrame(curves, columns=["tau", "curve", "gamma", "lam"]),
    )
