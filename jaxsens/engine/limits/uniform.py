"""The paper's band: one half-width for every arm, side and threshold."""

import jax

from jaxsens_kernels.supremum import largest_errors

from ...runtime import random
from ...runtime.arrays import Array, namespace
from ...runtime.blocks import block_size
from ..process.curves import Estimate, Interval, Query, around, effect_range, hull
from ..process.evaluation_points import at_thresholds
from ..process.inversion import first_reaching
from ..process.rows import Process
from .cdf_band import outer_band, over_points
from .critical import arm_freedom, critical_values, student
from .draws import Draws

_MANY_PAIRS = 200  # From here on, the binned kernel repays its compiling.
_TYPICAL_CRITICAL = 3.0

_largest_errors = jax.jit(largest_errors, static_argnames=("draws", "product"))


def draw(draws: Draws, process: Process, fitted: Estimate, query: Query) -> Array:
    """Draws of the largest error at each pair, [P, draws]."""
    xp = namespace(process.table)
    if draws.refits is not None:
        return draws.refit(
            lambda drawn, scale: scale * xp.abs(drawn.grid - fitted.curves).max((0, 1, 3)),
            grid=(query.gammas, query.lams),
        )
    if not process.plain or fitted.pairs.gamma.size < block_size(process.table, _MANY_PAIRS, 0):
        return over_points(
            draws,
            process,
            fitted.pairs,
            at_thresholds(process),
            lambda e: xp.abs(draws.multiply(e)).max((0, 1, 3)),
        )
    key = random.on_device(draws.key)
    curves = fitted.curves.swapaxes(2, 3).reshape(2, 2, -1, query.gammas.size, query.lams.size)
    grid = process.grid.thresholds, curves, query.gammas, query.lams
    found = _largest_errors(
        key, process.samples(), *grid, draws=draws.count, product=process.product
    )
    return xp.asarray(found).reshape(-1, draws.count)


def for_few_units(process: Process, width: Array) -> Array:
    """The paper's width, enlarged as Student's value would be; its own estimator keeps it."""
    if not process.weighting.balance:
        return width
    return width * student(_TYPICAL_CRITICAL, arm_freedom(process.sizes).min()) / _TYPICAL_CRITICAL


def half_width(
    draws: Draws, process: Process, fitted: Estimate, query: Query, joint: bool
) -> Array:
    """[P]."""
    return for_few_units(
        process, critical_values(draw(draws, process, fitted, query), query.alpha, joint)
    )


def arm_quantiles(process: Process, fitted: Estimate, width: Array) -> Interval:
    """Each quantile bound (twice) and its two limits, [2, arm, side, P, T]."""
    xp = namespace(process.table)
    # The band also applies below every outcome, where the estimate is 0.
    lower, upper = outer_band(xp.pad(fitted.curves, ((0, 0),) * 3 + ((1, 0),)), width[:, None])
    low, high = (first_reaching(curve, fitted.taus) for curve in (upper, lower))
    limits = xp.stack([process.grid.floor[low], process.grid.ceiling[high]])
    return around(xp.stack([fitted.quantiles] * 2), limits)


def effects(process: Process, fitted: Estimate, width: Array) -> Interval:
    """Bounds and limits for the quantile effect, [2, P, T]."""
    return around(hull(fitted), effect_range(*arm_quantiles(process, fitted, width).limits))
