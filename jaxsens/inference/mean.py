"""Bounds on the mean effect, and draws of their errors."""

import jax.numpy as jnp
from jax import Array

from jaxsens_kernels.blocks import fold_blocks
from jaxsens_kernels.mean import mean_effect_scores
from jaxsens_kernels.multiplier import draw_errors
from jaxsens_kernels.score import Rows

from ..runtime.compiling import compiled
from .draws import Draws
from .process import Process, Query


@compiled("product", profile="scatter")
def estimate(process: Process, query: Query, product: bool) -> tuple[Array, Array]:
    """The raw bounds [2, P], and the same widened to hold the estimate at (1, 1)."""
    grid, (gammas, lams) = process.grid, query.with_origin()

    def add(total: Array, rows: Rows) -> Array:
        return total + mean_effect_scores(rows, grid.edges, grid.blend, gammas, lams, product).sum(
            0
        )

    total = jnp.zeros((2, gammas.size, lams.size), gammas.dtype)
    for rows in process.samples:
        total = fold_blocks(add, total, rows, min(max((1 << 21) // total.size, 64), 2048))
    raw, origin = total[:, :-1, :-1].reshape(2, -1), total[0, -1, -1]
    unbiased = (query.pairs()[0] == 1) & (query.pairs()[1] == 1)
    ordered = jnp.stack([jnp.minimum(raw[0], origin), jnp.maximum(raw[1], origin)])
    return raw, jnp.where(unbiased, origin, ordered)


@compiled("draws", "product", profile="scatter")
def _multiply(
    key: Array, process: Process, raw: Array, query: Query, draws: int, product: bool
) -> tuple[Array, Array, Array]:
    grid = process.grid
    # Float32 squares would overflow or vanish for outcomes in extreme units.
    unit = jnp.maximum(grid.edges[-1] - grid.edges[0], 1e-300)

    def values(rows: Rows) -> Array:
        scores = mean_effect_scores(rows, grid.edges, grid.blend, query.gammas, query.lams, product)
        scores = scores.reshape(-1, raw.size).T
        return (scores if rows.level is None else scores - raw.reshape(-1, 1) * rows.level) / unit

    errors, se, skew = draw_errors(key, process.samples, values, raw.size, draws)
    scaled = errors / jnp.where(se > 0, se, 1)[:, None]
    return se.reshape(raw.shape) * unit, skew.reshape(raw.shape), scaled.reshape(*raw.shape, draws)


def _deviation(
    drawn: Process, scale: float, product: bool, query: Query, raw: Array, se: Array
) -> Array:
    return scale * jnp.abs(estimate(drawn, query, product)[0] - raw) / jnp.where(se > 0, se, 1)


def draw(
    draws: Draws, process: Process, raw: Array, query: Query, product: bool
) -> tuple[Array, Array, Array]:
    """Standard errors and skewness [2, P], and standardised errors [2, P, draws].

    Refits give only the errors' sizes.
    """
    count = draws.count if draws.scheme is None else 0
    se, skew, errors = _multiply(draws.key, process, raw, query, count, product)
    if draws.scheme is not None:
        errors = draws.refit(_deviation, product, query, raw, se)
    return se, skew, errors


@compiled()
def reach(multiple: Array, se: Array, skew: Array, outward: float = 1.0) -> Array:
    """How far each limit lies outside its bound, or inside it if `outward` is -1.

    A long tail makes the studentized mean fall short on that side, so the limit there is
    moved by the first Edgeworth term. The other limit is not pulled in.
    """
    toward = jnp.maximum(outward * jnp.array([[-1], [1]]) * skew, 0)
    return outward * se * (multiple + jnp.where(toward > 0, toward * (2 * multiple**2 + 1) / 6, 0))
