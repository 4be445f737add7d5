"""The paper's band: one half-width for every arm, side and threshold."""

import jax.numpy as jnp
from jax import Array

from jaxsens_kernels.bands import outer_band, quantile_index
from jaxsens_kernels.supremum import largest_errors

from ..runtime.compiling import compiled
from .draws import Draws
from .process import Estimate, Process, Query, estimate


@compiled("draws", "product", profile="scatter")
def _multiply(
    key: Array, process: Process, curves: Array, query: Query, draws: int, product: bool
) -> Array:
    grid = query.gammas, query.lams
    curves = curves.reshape(2, 2, -1, grid[0].size, grid[1].size)
    cuts = process.grid.thresholds
    return largest_errors(key, process.samples, cuts, curves, *grid, draws, product).reshape(
        -1, draws
    )


def _deviation(drawn: Process, scale: float, product: bool, query: Query, curves: Array) -> Array:
    return scale * jnp.abs(estimate(drawn, query, product).curves - curves).max((0, 1, 2))


def draw(draws: Draws, process: Process, fitted: Estimate, query: Query, product: bool) -> Array:
    """Draws of the largest error at each pair, [P, draws]."""
    if draws.scheme is None:
        return _multiply(draws.key, process, fitted.curves, query, draws.count, product)
    return draws.refit(_deviation, product, query, fitted.curves)


@compiled()
def quantile_limits(
    process: Process, fitted: Estimate, query: Query, half_width: Array
) -> tuple[Array, Array]:
    """Low and high limits on each quantile bound, [arm, side, T, P]."""
    # The band also applies below every outcome, where the estimate is 0.
    padded = jnp.pad(fitted.curves, ((0, 0), (0, 0), (1, 0), (0, 0)))
    band = outer_band(padded, half_width, axis=2)
    low, high = (quantile_index(curve, query.taus, 2) for curve in (band.upper, band.lower))
    return process.grid.floor[low], process.grid.ceiling[high]
