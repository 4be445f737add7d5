"""One replication's results against the truth."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..design import Sweep
from .oracle import Oracle

_ROUNDING = 1e-9


def _holds(low: Any, high: Any, least: Any, most: Any) -> np.ndarray:
    """At all items at once. A truth with no value, as past the horizon in both arms, is held."""
    return np.asarray(~((low > least + _ROUNDING) | (most - _ROUNDING > high)).any(-1))


def null_of(sweep: Sweep) -> float:
    return float(sweep.scale != "difference") if sweep.null is None else sweep.null


@np.errstate(all="ignore")
def effect_scores(sweep: Sweep, found: dict[str, Any], truth: Oracle | None) -> dict[str, Any]:
    """[replication, pair] scores. Bias is outward, and a ratio's distances are in logs."""
    numbers = np.array([found[name] for name in ("lower", "upper", "ci_lower", "ci_upper")])
    link = np.asarray if sweep.scale == "difference" else np.log
    lower, upper, low, high = link(numbers)
    scores = {
        "failed": np.isnan(numbers).any((0, 3)),
        "width": (high - low).mean(-1),
        "hull_width": np.where(upper == lower, 0, upper - lower).mean(-1),
    }
    if sweep.estimand != "survival":
        scores["power"] = ~_holds(low, high, *[link(null_of(sweep))] * 2)
    if truth is not None:
        (least, most), effect = link(truth.hull).swapaxes(0, 1), link(truth.effect)
        miss, covers = (
            np.concatenate([least - lower, upper - most], -1),
            _holds(low, high, least, most),
        )
        scores |= {
            "coverage": covers,
            "qte_coverage": _holds(low, high, effect, effect),
            "hull_contains": _holds(lower, upper, effect, effect),
            "population_width": np.broadcast_to((most - least).mean(-1), covers.shape),
            "bias": miss.mean(-1),
            "abs_error": np.abs(miss).mean(-1),
            "mse": (miss**2).mean(-1),
            "confidently_wrong": (found["reliable"] > 0) & ~covers,
        }
    return {name: values.astype(float) for name, values in scores.items()}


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


@jax.jit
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
