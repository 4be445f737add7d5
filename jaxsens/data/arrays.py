"""Checks on nuisances that the user has estimated."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, check_numbers
from ..runtime import limits
from . import columns
from .prepare import Prepared, group_rows
from .sample import Sample
from .table import Table

_ROUNDING = 1e-6


def _array(name: str, values: Any, shape: tuple[int | None, ...]) -> np.ndarray:
    try:
        # A copy, so that the fit does not change when the caller's array does.
        array = np.array(
            values, np.float32 if getattr(values, "dtype", None) == "float32" else float
        )
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    fits = array.ndim == len(shape) and all(
        a in (None, b) for a, b in zip(shape, array.shape, strict=True)
    )
    if not fits or array.size == 0:
        wanted = ", ".join("rows" if size is None else str(size) for size in shape)
        raise InputError(f"{name} must have shape [{wanted}]; got {list(array.shape)}.")
    _require(name, array, np.isfinite(array), "must be finite, with no NaN")
    return array


def _require(name: str, array: np.ndarray, fine: np.ndarray, rule: str) -> None:
    if not fine.all():
        at = np.unravel_index(fine.argmin(), fine.shape)
        raise InputError(f"{name} {rule}, but {name}{list(map(int, at))} is {array[at]:g}.")


def _cdf(name: str, values: Any, rows: int | None, thresholds: int) -> np.ndarray:
    cdf = _array(name, values, (2, rows, thresholds))
    _require(name, cdf, (cdf >= -_ROUNDING) & (cdf <= 1 + _ROUNDING), "must lie in [0, 1]")
    rule = "must not decrease along the thresholds (np.sort on the last axis repairs that)"
    _require(name, cdf, np.diff(cdf) >= -_ROUNDING, rule)
    return cdf


def _propensity(name: str, values: Any, rows: int) -> np.ndarray:
    e = _array(name, values, (rows,)).astype(float)
    _require(name, e, (e > 0) & (e < 1), "must lie strictly between 0 and 1")
    return e


def _table(name: str, values: Any, rows: int) -> Table:
    if np.shape(values) != (rows,):
        raise InputError(f"{name} must have shape [{rows}]; got {list(np.shape(values))}.")
    table = Table(pd.DataFrame({name: np.asarray(values)}), "the arrays")
    gaps = columns.is_missing(table.column(name))
    if gaps.any():
        raise InputError(f"{table.first(name, gaps)}. Fill or remove missing values.")
    return table


def _weights(name: str, values: Any, rows: int) -> np.ndarray:
    return columns.weights(_table(name, np.ones(rows) if values is None else values, rows), name)


def check_thresholds(thresholds: Any) -> np.ndarray:
    """Strictly increasing thresholds."""
    cuts = check_numbers("thresholds", thresholds).copy()
    limits.check_size("The number of thresholds", cuts.size, limits.MAX_THRESHOLDS, "Use fewer.")
    _require("thresholds", cuts, np.diff(cuts, prepend=-np.inf) > 0, "must be strictly increasing")
    return cuts


def check_support(support: Any, outcome: np.ndarray) -> np.ndarray:
    """The outcome's declared limits, infinite where there is none."""
    try:
        low, high = (None, None) if support is None else support
        ends = np.array([-np.inf if low is None else low, np.inf if high is None else high], float)
    except (TypeError, ValueError):
        raise InputError(
            f"support must be a pair (low, high), either of which may be None; got {support!r}."
        ) from None
    if not ends[0] <= outcome.min() <= outcome.max() <= ends[1]:
        raise InputError(
            f"The outcome runs from {outcome.min():g} to {outcome.max():g}, outside the declared "
            f"support ({ends[0]:g}, {ends[1]:g}). Widen the support."
        )
    return ends


def prepare_arrays(
    given: dict[str, Any], thresholds: np.ndarray, known: bool
) -> tuple[Prepared, tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """The sample, CDFs, propensity and density ratio from `from_nuisances`'s arguments."""
    needed = ("density_ratio", "target_cdf", "target_propensity")
    absent = [name for name in needed if given[name] is None]
    transported = len(absent) < 3 or any(
        given[k] is not None for k in ("target_weights", "target_cluster")
    )
    if transported and absent:
        raise InputError(
            f"A target sample needs {', '.join(needed)}; also give {', '.join(absent)}."
        )
    outcome = _array("outcome", given["outcome"], (None,)).astype(float)
    n = outcome.size
    treatment = columns.treatment(_table("treatment", given["treatment"], n), "treatment", None)
    ratio = np.ones(n)
    if transported:
        ratio = _array("density_ratio", given["density_ratio"], (n,)).astype(float)
        _require("density_ratio", ratio, ratio >= 0, "must not be negative")

    parts: list[tuple[Any, ...]] = []
    sizes = []
    for prefix in ("", "target_")[: 1 + transported]:
        cdf = _cdf(prefix + "cdf", given[prefix + "cdf"], None if prefix else n, thresholds.size)
        size = cdf.shape[1]
        e = _propensity(prefix + "propensity", given[prefix + "propensity"], size)
        weight = _weights(prefix + "weights", given[prefix + "weights"], size)
        rest: list[np.ndarray] = (
            [np.zeros(size, np.int32), np.zeros(size), np.ones(size)]
            if prefix
            else [treatment, outcome, ratio]
        )
        name, cluster = prefix + "cluster", given[prefix + "cluster"]
        if cluster is not None:
            cluster = columns.labels(_table(name, cluster, size).column(name))
        rows, unit, weight = group_rows(cluster, weight, [*cdf, e, *rest])
        parts.append(
            (
                cdf if cluster is None and rows.size == size else cdf[:, rows],
                unit,
                weight,
                e[rows],
                *(v[rows] for v in rest),
            )
        )
        sizes.append(size)
    cdfs, *others = zip(*parts, strict=True)
    unit, weight, e, treatment, outcome, ratio = map(np.concatenate, others)
    units = tuple(int(part[1][-1]) + 1 for part in parts)
    x, cell = np.zeros((e.size, 0), np.float32), np.zeros_like(unit)
    sample = Sample(
        x, cell, treatment, outcome, weight, unit, e if known else None, cdfs[0].shape[1], units
    )
    return Prepared(sample, (), tuple(sizes), ()), tuple(cdfs), e, ratio
