"""The population's own bounds, which replications are scored against."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import Target, plug_in

from ...runtime.random import device_key
from ..design import Design, Sweep

_POPULATION = 50_000
_BLOCK = 5_000


class Oracle(NamedTuple):
    """The truth at the sweep's P pairs.

    Attributes:
        curves: [P, arm, side, Y] at the design's thresholds.
        hull: [P, lower or upper, T].
        cdf: the target's real CDFs, [arm, Y].
        effect: its real quantile effects, [T].
        kappa: for the median, on the frontier's grid.
    """

    curves: Any
    hull: Any
    cdf: Any
    effect: Any
    kappa: Any


def _population(design: Design) -> tuple[np.ndarray, np.ndarray]:
    if design.population is not None:
        x, weight = map(np.asarray, design.population)
        return x, weight / weight.sum()
    draw = jax.jit(lambda key: design.sample(key, 10, _POPULATION).target_x)
    return np.asarray(draw(device_key(0, 2))), np.full(_POPULATION, 1 / _POPULATION)


def _hull(curves: np.ndarray, points: np.ndarray, taus: Any) -> np.ndarray:
    """[lower or upper, T, ...] from [arm, side, Y, ...] curves."""
    q = np.stack(
        [points[np.minimum((curves < tau - 1e-12).sum(2), points.size - 1)] for tau in taus], 2
    )
    return np.stack([q[1, 1] - q[0, 0], q[1, 0] - q[0, 1]])


def oracle(sweep: Sweep) -> Oracle:
    """Call it within the sweep's precision."""
    design, cuts = sweep.design, sweep.design.thresholds
    points = np.union1d(np.linspace(cuts[0], cuts[-1], design.oracle_points), cuts)
    x, weight = _population(design)

    @jax.jit
    def block(
        x: jax.Array, weight: jax.Array, pairs: jax.Array
    ) -> tuple[jax.Array, jax.Array | None]:
        cdf, e, _ = design.truth(x, points)
        target = Target(cdf, jnp.stack([1 - e, e]), weight)
        at_pairs = jax.lax.map(lambda pair: plug_in(target, pair[:1], pair[1:])[..., 0, 0], pairs)
        return at_pairs, None if sweep.frontier is None else plug_in(target, *sweep.frontier)

    pairs = np.array([*sweep.pairs, design.true_pair], float)
    totals = None
    for start in range(0, len(x), _BLOCK):
        part = jax.device_get(
            block(x[start : start + _BLOCK], weight[start : start + _BLOCK], pairs)
        )
        totals = part if totals is None else jax.tree.map(np.add, totals, part)
    assert totals is not None
    curves, dense = totals
    hulls = np.stack([_hull(c, points, sweep.taus) for c in curves])
    kappa = None
    if dense is not None:
        lower, upper = _hull(dense, points, [0.5])[:, 0]
        kappa = np.minimum(upper, -lower)
    curves = curves[..., np.searchsorted(points, cuts)]
    return Oracle(curves[:-1], hulls[:-1], curves[-1, [0, 1], [1, 0]], hulls[-1, 1], kappa)
