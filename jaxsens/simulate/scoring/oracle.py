"""The population's own bounds, which replications are scored against."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import Target, plug_in

from ...engine.building import as_data
from ...engine.weights.populations import POPULATIONS
from ...errors import InputError
from ...runtime.programs import program
from ...runtime.random import device_key
from ..design import Sweep
from ..grid import Point
from ..running.drawing import bind, on_host, sampler

_POPULATION = 50_000
_BLOCK = 5_000


class Oracle(NamedTuple):
    """The truth at the sweep's P pairs, for the T quantities that it asks about.

    Attributes:
        curves: [P, arm, side, Y] at the design's thresholds.
        hull: [P, lower or upper, T].
        cdf: the target's real CDFs, [arm, Y].
        effect: its real effects, [T].
        kappa: for the median, on the frontier's grid.
    """

    curves: Any
    hull: Any
    cdf: Any
    effect: Any
    kappa: Any


def _population(sweep: Sweep, point: Point) -> tuple[np.ndarray, np.ndarray]:
    if sweep.design.population is not None:
        x, weight = map(np.asarray, sweep.design.population)
        return x, weight
    key = device_key(0, 2)
    try:
        data = as_data(on_host(sampler(sweep, point, (10, _POPULATION)), key))
        enough = len(data.target_x) == _POPULATION
    except Exception:  # It has no target, or ties that to the study's size.
        enough = False
    if not enough:
        data = as_data(on_host(sampler(sweep, point, (_POPULATION, _POPULATION)), key))
    if data.target_means is not None:
        raise InputError("A summary does not fix the true effect. Give Design(population=).")
    own = "" if data.target_x is None else "target_"
    x = getattr(data, own + "x")
    weight = np.ones(len(data.outcome if x is None else x))
    for name in ("weights", "counts", "member"):
        weight = weight * (1 if (more := getattr(data, own + name)) is None else more)
    return np.zeros((weight.size, 0)) if x is None else np.asarray(x), weight


def _quantiles(curves: np.ndarray, points: np.ndarray, taus: Any, censored: bool) -> np.ndarray:
    """[arm, lower or upper, T, ...] from [arm, side, Y, ...] curves."""
    values = np.append(points, np.inf if censored else points[-1])
    return np.stack([values[(curves < tau - 1e-12).sum(2)] for tau in taus], 2)[:, ::-1]


def _difference(arms: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.asarray(arms[1] - arms[0, ::-1])


class _Reader(NamedTuple):
    """From curves at `points` to the sweep's quantities.

    Attributes:
        even: the points that locate quantiles; a mean reads the curves midway between them.
    """

    sweep: Sweep
    even: np.ndarray
    censored: bool

    @property
    def points(self) -> np.ndarray:
        sweep, middles = self.sweep, (self.even[1:] + self.even[:-1]) / 2
        more = {"qte": self.even, "ate": middles, "survival": sweep.times, "risk": sweep.at}
        return np.union1d(
            sweep.design.thresholds, [] if (own := more[sweep.estimand]) is None else own
        )

    def _at(self, curves: np.ndarray, values: Any) -> np.ndarray:
        return curves[..., np.searchsorted(self.points, values)]

    def hull(self, curves: np.ndarray) -> np.ndarray:
        """[lower or upper, T] from [arm, side, points]."""
        sweep, even = self.sweep, self.even
        if sweep.estimand == "qte":
            return _difference(_quantiles(curves, even, np.ravel(sweep.taus), self.censored))
        if sweep.estimand == "survival":
            return (1 - self._at(curves, sweep.times))[:, ::-1].swapaxes(0, 1).reshape(2, -1)
        if sweep.estimand == "ate":
            area = self._at(curves, (even[1:] + even[:-1]) / 2) @ np.diff(even)
            return _difference(-area[:, ::-1, None])
        if sweep.at is None and not self.censored:
            risk = 1 - curves[:, ::-1, :1]
        else:
            risk = self._at(curves, [even[-1] if sweep.at is None else sweep.at])
        if sweep.scale == "difference":
            return _difference(risk)
        with np.errstate(divide="ignore"):
            return np.exp(_difference(np.log(risk / (1 - risk) if sweep.scale == "odds" else risk)))


@program("small")
def _sums(cdf: Any, e: Any, weight: Any, pairs: Any, grid: Any, *, focus: int | None) -> Any:
    """Weighted sums of the envelopes at the pairs and over the grid, and of the weights."""
    chances = jnp.stack([1 - e, e])
    if focus is not None:  # An arm's own people show its outcome, and none of the other's.
        weight, chances = weight * chances[focus], (np.arange(2)[:, None] == focus) + 0 * chances
    target = Target(cdf, chances, weight)
    at_pairs = jax.lax.map(lambda pair: plug_in(target, pair[:1], pair[1:])[..., 0, 0], pairs)
    return at_pairs, None if grid is None else plug_in(target, *grid), weight.sum()


def oracle(sweep: Sweep, point: Point, censored: bool = False) -> Oracle | None:
    """None without the design's truth. Call it within the sweep's precision."""
    design, cuts = sweep.design, sweep.design.thresholds
    if design.truth is None:
        return None
    even = np.union1d(np.linspace(cuts[0], cuts[-1], design.oracle_points), cuts)
    reader, (x, weight) = _Reader(sweep, even, censored), _population(sweep, point)
    points, weight = reader.points, weight / weight.sum()
    truth = bind(sweep, design.truth, point, x[:_BLOCK], tuple(points.tolist()))
    pairs, parts = np.array([*sweep.pairs, design.true_pair], float), []
    grid = sweep.frontier and tuple(np.asarray(axis, float) for axis in sweep.frontier)
    for rows in (slice(start, start + _BLOCK) for start in range(0, len(x), _BLOCK)):
        cdf, e, *_ = truth(x[rows])
        if np.shape(cdf) != (shape := (2, len(x[rows]), points.size)) or np.shape(e) != shape[1:2]:
            raise InputError(
                f"The design's truth must give cdf {list(shape)} and propensity [{shape[1]}] here; "
                f"got {list(np.shape(cdf))} and {list(np.shape(e))}."
            )
        arguments = np.asarray(cdf), np.asarray(e), weight[rows], pairs, grid
        parts.append(_sums(*arguments, focus=POPULATIONS[design.among]))
    curves, dense, total = jax.tree.map(lambda *values: sum(values), *parts)
    curves, kappa = curves / total, None
    if dense is not None:
        lower, upper = _difference(_quantiles(dense / total, points, [0.5], censored))[:, 0]
        kappa = np.minimum(upper, -lower)
    real, places = curves[-1, [0, 1], [1, 0]], np.searchsorted(points, cuts)
    hulls = np.stack([reader.hull(own) for own in (*curves[:-1], real[:, None].repeat(2, 1))])
    return Oracle(curves[:-1][..., places], hulls[:-1], real[:, places], hulls[-1, 0], kappa)
