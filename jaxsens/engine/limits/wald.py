"""Quantile influence functions. They assume a positive density, so they fail at atoms."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array, namespace
from ..process.curves import Estimate, Interval, around, ends, hull, widen
from ..process.quantile_noise import by_pairs, errors_near, local_shape, norm, per
from ..process.rows import Process
from .critical import arm_freedom, critical_values, normal_critical, student
from .draws import Draws


def _over_gaps(draws: Draws, process: Process, fitted: Estimate, reduce: Any) -> Any:
    """`reduce(errors, unit, pairs)` [P, ...] of the gaps' errors [end, P, T, groups].

    They are in units of the outcome's range, since float32 squares could overflow.
    """
    cuts = process.grid.thresholds
    unit = cuts[-1] - cuts[0] + (cuts[-1] == cuts[0])

    def some(index: Any) -> Any:
        part = fitted.take(index)
        errors = errors_near(process, part, np.zeros(1, int))[..., 0, :]
        low, high = ends(
            errors * (local_shape(process, part).sparsity / unit)[..., None].astype(np.float32)
        )
        return reduce(high - low, unit, part)

    return by_pairs(process, some, fitted.pairs.gamma.size, 4 * fitted.taus.size, draws.count, 0)


def effects(
    draws: Draws, process: Process, fitted: Estimate, alpha: float, joint: bool
) -> Interval:
    """Bounds and limits for the quantile effect, [2, P, T]."""
    xp = namespace(process.table)

    def reduce(errors: Array, unit: Array, _: Estimate) -> tuple[Array, Array]:
        se = norm(errors)
        largest = per(xp.abs(draws.multiply(errors)), se[..., None]).max((0, 2)) if joint else None
        return se.swapaxes(0, 1) * unit, largest

    se, largest = _over_gaps(draws, process, fitted, reduce)
    multiple = critical_values(largest, alpha, True)[:, None] if joint else normal_critical(alpha)
    if process.weighting.balance:
        multiple = student(multiple, arm_freedom(process.sizes).min())
    return around(hull(fitted), widen(hull(fitted), multiple * se.swapaxes(0, 1)))


def margin_errors(draws: Draws, process: Process, fitted: Estimate, null: float) -> Array:
    """Draws of κ's largest error over τ, [P, draws]."""
    xp = namespace(process.table)

    def reduce(errors: Array, unit: Array, part: Estimate) -> Array:
        lower, upper = hull(part)
        binding = xp.where((upper - null < null - lower)[..., None], errors[1], errors[0])
        return xp.abs(draws.multiply(binding)).max(1) * unit

    return _over_gaps(draws, process, fitted, reduce)
