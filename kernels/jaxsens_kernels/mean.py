"""Each row's contribution to the bounds on the mean effect."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .blocks import map_chunks
from .grid import make_summer
from .score import Rows, Terms


def mean_effect_scores(
    rows: Rows, edges: Array, blend: Array, gammas: Array, lams: Array, product: bool = False
) -> Float[Array, "n 2 G L"]:
    """Row scores whose sums are the lower and upper bounds on the mean effect.

    A mean is the top edge less the integral of its CDF. The indicator 1{Y ≤ y} is
    integrated exactly within each cell, so the grid coarsens only the nuisance.

    Args:
        edges: the thresholds between a point below all outcomes and one above them.
        blend: for each cell, how far its mean CDF lies from the left edge's to the right's.
    """
    summer = make_summer(gammas, lams, product)
    width = jnp.diff(edges)

    def some_rows(index: Array) -> Array:
        e = rows.propensity[:, index, None]
        cdf = rows.cdf[:, index].astype(e.dtype)
        cdf = jnp.concatenate([jnp.zeros_like(e), cdf, jnp.ones_like(e)], axis=-1)
        p = cdf[..., :-1] + blend * jnp.diff(cdf)
        level = None if rows.level is None else rows.level[index, None] * width
        residual = surprise = None
        if rows.treatment is not None and rows.outcome is not None:
            given = (rows.treatment[index] == jnp.arange(2)[:, None])[..., None]
            below = jnp.clip(edges[1:] - rows.outcome[index, None], 0, width)
            if rows.outcome_weight is not None:
                residual = rows.outcome_weight[index, None] * given / e * (below - p * width)
            if rows.treatment_weight is not None:
                surprise = rows.treatment_weight[index, None] * (given - e) * width
        fields = p, e, level, residual, surprise
        terms = Terms._make(
            None if x is None else jnp.broadcast_to(x, p.shape).reshape(-1, width.size)
            for x in fields
        )
        sums = summer.finish(summer.gather(terms))
        control, treated = sums.reshape(2, index.size, 2, gammas.size, lams.size)
        return control - treated[:, ::-1]

    scores: Array = map_chunks(
        some_rows, rows.cdf.shape[1], summer.capacity // (2 * max(width.size, lams.size))
    )
    return scores
