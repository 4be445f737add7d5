"""One replication's results against the truth."""

import jax
import jax.numpy as jnp
from jax import Array

from ...engine.process.curves import Interval

_ROUNDING = 1e-9


def _holds(outer: Array, low: Array, high: Array) -> Array:
    return ((outer[0] <= low + _ROUNDING) & (high - _ROUNDING <= outer[1])).all()


def effect_scores(interval: Interval, hull: Array, effect: Array) -> dict[str, Array]:
    """For [2, T] bounds and limits. Coverage is of all τ at once; bias is outward."""
    bounds, limits = interval
    miss = (bounds - hull) * jnp.array([[-1], [1]])
    return {
        "coverage": _holds(limits, hull[0], hull[1]),
        "qte_coverage": _holds(limits, effect, effect),
        "hull_contains": _holds(bounds, effect, effect),
        "width": (limits[1] - limits[0]).mean(),
        "hull_width": (bounds[1] - bounds[0]).mean(),
        "population_width": (hull[1] - hull[0]).mean(),
        "bias": miss.mean(),
        "abs_error": jnp.abs(miss).mean(),
        "mse": (miss**2).mean(),
    }


def _edge(kappa: Array, gammas: Array, lams: Array) -> tuple[Array, Array]:
    """Points on the zero level of a rising κ, and which of them are real."""

    def along(kappa: Array, axis: Array, other: Array) -> tuple[Array, Array, Array]:
        after = (kappa >= 0).argmax(0)
        before, columns = jnp.maximum(after - 1, 0), jnp.arange(other.size)
        low, high = kappa[before, columns], kappa[after, columns]
        share = jnp.nan_to_num(low / (low - high), nan=1, posinf=1, neginf=1)
        return axis[before] + share * (axis[after] - axis[before]), other, after > 0

    g, at_lam, first = along(kappa, gammas, lams)
    lam, at_gamma, second = along(kappa.T, lams, gammas)
    # With no crossing, the frontier is the corner that it lies beyond.
    corner = jnp.where(kappa[0, 0] >= 0, 1, jnp.stack([gammas[-1], lams[-1]]))
    points = jnp.concatenate(
        [jnp.stack([g, at_lam], 1), jnp.stack([at_gamma, lam], 1), corner[None]]
    )
    real = jnp.concatenate([first, second])
    return points, jnp.append(real, ~real.any())


def frontier_scores(
    kappa: Array, low: Array, high: Array, truth: Array, gammas: Array, lams: Array
) -> dict[str, Array]:
    """Whether the sets hold, how far the outer edge is from the truth, and the tipping error."""
    kappa, low, high = (
        jax.lax.cummax(jax.lax.cummax(v.reshape(truth.shape), 0), 1) for v in (kappa, low, high)
    )
    (ours, found), (true, real) = _edge(high, gammas, lams), _edge(truth, gammas, lams)
    distance = jnp.linalg.norm(ours[:, None] - true, axis=-1)
    there = jnp.where(found, jnp.where(real, distance, jnp.inf).min(1), 0).max()
    back = jnp.where(real, jnp.where(found[:, None], distance, jnp.inf).min(0), 0).max()
    product = gammas[:, None] * lams
    tips = [jnp.where(values >= 0, product, product[-1, -1]).min() for values in (kappa, truth)]
    return {
        "frontier_outer": ((high >= 0) | (truth < 0)).all(),
        "frontier_inner": ((low < 0) | (truth >= 0)).all(),
        "hausdorff": jnp.maximum(there, back),
        "tipping_error": jnp.abs(tips[0] - tips[1]),
    }
