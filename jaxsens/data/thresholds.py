"""Where the outcome's CDF is evaluated, and what lies between those points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.compiling import compiled


class Grid(NamedTuple):
    """Y thresholds, and the Y + 2 places where a curve can first reach a level.

    Place 0 is below every outcome, place j + 1 ends at threshold j, and the last place
    stands for a curve that never gets there.

    Attributes:
        floor: the least value that a quantile in each place can have.
        ceiling: the greatest.
        edges: the thresholds, between the outcome's two extremes.
        blend: between two edges, the share of the CDF's rise that its mean has reached.
        atom: between two edges, the largest share of the source on one repeated value.
    """

    thresholds: Array
    floor: Array
    ceiling: Array
    edges: Array
    blend: Array
    atom: Array


def choose_thresholds(outcome: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """The outcome's support, or `count` of its quantiles with every atom set apart."""
    values, inverse = np.unique(outcome, return_inverse=True)
    if values.size <= count:
        return values
    mass = np.bincount(inverse, weight)
    mass = mass / mass.sum()
    heaviest = np.argsort(-mass.round(12), kind="stable")[: (count - 2) // 3]
    atoms = heaviest[mass[heaviest] >= 2 / count]
    # With the value before it as a threshold too, an atom has a place of its own.
    chosen = np.unique(np.r_[0, values.size - 1, atoms, np.maximum(atoms - 1, 0)])
    mass[atoms] = 0
    total = np.cumsum(mass)
    levels = np.linspace(0, total[-1], count - chosen.size + 2)[1:-1]
    chosen = np.union1d(chosen, np.searchsorted(total, levels - 1e-12))
    # Ties use up levels; spend what is left on the gaps that hold the most.
    while chosen.size < count:
        inside = np.where(np.diff(chosen) > 1, total[chosen[1:] - 1] - total[chosen[:-1]], -1)
        gap = inside.round(12).argmax()
        chosen = np.insert(chosen, gap + 1, (chosen[gap] + chosen[gap + 1]) // 2)
    return np.asarray(values[chosen])


@compiled(profile="light")
def make_grid(thresholds: Any, outcome: Any, weight: Any, support: Any) -> Grid:
    """The grid for the source's outcomes; `support` holds their declared limits, or ∓∞."""
    count = thresholds.size
    low, high = (
        jnp.minimum(outcome.min(), thresholds[0]),
        jnp.maximum(outcome.max(), thresholds[-1]),
    )
    edges = jnp.concatenate([low[None], thresholds, high[None]])
    rank = jnp.searchsorted(thresholds, outcome)
    width, short = jnp.diff(edges), edges[rank + 1] - outcome

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, rank, count + 1)

    mass, shortfall = total(weight), total(weight * short)
    blend = jnp.where(mass * width > 0, shortfall / (mass * width), 0.5)
    # A place whose outcomes all equal its threshold can hold no other quantile.
    exact = ((mass > 0) & (shortfall == 0))[:-1]
    floor = jnp.where(exact, thresholds, jnp.append(support[0], thresholds[:-1]))
    ordered, sorted_weight, place = jax.lax.sort((outcome, weight, rank))
    run = jnp.cumsum(jnp.diff(ordered, prepend=ordered[0]) > 0)
    shares = jax.ops.segment_sum(sorted_weight, run, run.size)[run]
    atom = jnp.zeros_like(mass).at[place].max(jnp.where(shares > sorted_weight, shares, 0))
    return Grid(
        thresholds,
        jnp.concatenate([support[:1], floor, thresholds[-1:]]),
        jnp.concatenate([thresholds[:1], thresholds, support[1:]]),
        edges,
        blend,
        atom,
    )
