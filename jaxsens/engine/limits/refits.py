"""The whole fit again on each resample, a batch of them in one program.

From NumPy arrays, resamples are padded with rows of no weight, so one program serves samples of
nearby sizes and every question.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsens_kernels import hardware

from ...data.sample import Sample
from ...data.thresholds import Grid
from ...nuisance.crossfit import Plan, cross_fit
from ...runtime import random
from ...runtime.arrays import Array, namespace
from ...runtime.blocks import block_size, fine_rung, in_batches, padded, rung, where_needed
from ...runtime.control import each
from ...runtime.programs import program
from ...runtime.random import Key
from ..process import evaluate
from ..process.binned_grid import continued, grid_curves
from ..process.evaluation_points import Points, at_thresholds
from ..process.rows import Recipe, make_process
from ..weights.balance import Basis
from .resample import Scheme, resample

_BATCH, _CPU_VALUES = 8, 1 << 25  # Draws in a call, and their CDF values.
_FEW_POINTS = 1 << 14


class Sums(NamedTuple):
    """A resample's estimate at a list of points, and its curves [arm, side, P, Y] over a grid."""

    points: Array
    grid: Array


class _Request(NamedTuple):
    """What to evaluate; of the points, only the first `count`."""

    points: Points | None
    count: Array
    grid: tuple[Array, Array] | None


def _refit(key: Key, drawn: Sample, recipe: Recipe, request: _Request, plan: Plan) -> Sums:
    nuisances = cross_fit(key, drawn, recipe.grid.thresholds, plan)
    process, (points, count, grid) = make_process(drawn, nuisances, recipe, False), request
    found = None
    if points is not None:
        xp, size = namespace(drawn), points.arm.size
        found = where_needed(
            xp.arange(size) < count,
            lambda run: evaluate.sums(process, points.take(run)),
            xp.zeros(size),
            min(evaluate.points_at_once(process), 2048),
        )
    return Sums(found, grid and grid_curves(process, at_thresholds(process), *grid))


@program("hot")
def _refit_batch(
    seeds: Array, drawn: Sample, recipe: Recipe, request: _Request, *, plan: Plan
) -> Sums:
    def one(own: tuple[Array, Sample]) -> Sums:
        return _refit(random.from_seed(own[0]), own[1], recipe, request, plan)

    # Under `vmap` every draw trains for as long as the slowest, which only an accelerator repays.
    with hardware.shared_among(seeds.size):
        return each(one, (seeds, drawn), hardware.accelerated())


def _grown(like: Any, size: int, least: int) -> int:
    return block_size(like, fine_rung(size, least), size)


def _padded_sample(sample: Sample, width: int) -> Sample:
    """With `width` covariates, and without what only errors need."""
    sample = replace(
        sample, stratum=None, position=None, reported=None, vacant=(), summary_size=None
    )
    xp, places, real, unit, units = namespace(sample), [], [], [], []
    for rows, count in zip(sample.parts, sample.units, strict=True):
        size = rows.stop - rows.start
        own = np.arange(_grown(sample, size, 64))
        places.append(rows.start + own.clip(max=size - 1))
        real.append(own < size)
        unit.append(sample.unit[places[-1]] if count < size else own)
        units.append(min(_grown(sample, count, 8), own.size - 1) if count < size else own.size)
    grown = sample.take(np.concatenate(places), n_source=places[0].size, units=tuple(units))
    return replace(
        grown,
        x=padded(grown.x, grown.size, width),
        weight=grown.weight * np.concatenate(real),
        unit=xp.concatenate(unit, dtype=np.int32),
        cells=sample.cells if sample.cells == 1 else _grown(sample, sample.cells, 4),
    )


def _padded_recipe(recipe: Recipe, covariates: int, width: int) -> Recipe:
    cuts, basis = recipe.grid.thresholds, recipe.basis
    xp, count = namespace(cuts), cuts.size if cuts.size == 2 else _grown(cuts, cuts.size, 8)
    grid = Grid(xp.pad(cuts, (0, count - cuts.size), "edge"), None, None, None, None, None)
    if basis is None:
        return replace(recipe, grid=grid)
    terms, first = len(basis.terms), 1 + covariates
    room = block_size(cuts, rung(terms, width + 8), terms)
    parts = xp.split(basis.penalty.T, [first, first + terms])
    sizes = 1 + width, room, len(parts[2])
    penalty = xp.concatenate([padded(p, k, fill=np.inf) for p, k in zip(parts, sizes, strict=True)])
    return replace(recipe, grid=grid, basis=Basis(padded(basis.terms, room), penalty.T))


def _padded_request(like: Any, request: _Request) -> _Request:
    points, count, grid = request
    if points is not None:
        at, size = points.evaluation_points, points.arm.size
        at = at._replace(blend=0 * at.low + 1 if at.blend is None else at.blend)
        whole = points._replace(evaluation_points=at)
        points = jax.tree.map(
            lambda v: padded(v, block_size(like, rung(size, _FEW_POINTS), size)),
            whole._replace(gamma=whole.gamma.astype(float), lam=whole.lam.astype(float)),
        )
    if grid is not None:
        first, second = (continued(axis, _grown(like, axis.size, 2)) for axis in grid)
        grid = first, second
    return _Request(points, count, grid)


class Refits(NamedTuple):
    """All that it takes to repeat a fit on a resample."""

    scheme: Scheme
    sample: Sample
    plan: Plan
    recipe: Recipe

    def _on_device(self, request: _Request) -> Callable[[Any], Sums] | None:
        """From some draws' numbers and keys to their sums; None if a learner cannot be traced."""
        _, sample, plan, recipe = self
        if not plan.on_device:
            return None
        covariates = sample.x.shape[1]
        try:
            code = plan.users_code(covariates)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            return None  # The user's basis calls NumPy.
        plan = replace(plan, folds=plan.folds_for(sample), columns=(), code=code)
        width = covariates if plan.private else _grown(sample, covariates, 4)
        shared = _padded_recipe(recipe, covariates, width), _padded_request(sample, request)

        def run(keys: Any) -> Sums:
            def prepare(key: Key) -> tuple[Array, Sample]:
                draw_key, fit_key = random.split(key)
                drawn = resample(draw_key, sample, self.scheme)
                return random.seed(fit_key), _padded_sample(drawn, width)

            found = _refit_batch(*keys(prepare), *shared, plan=plan)
            if request.grid is None or shared[1].grid is None:
                return found
            shape = *found.grid.shape[:3], *(axis.size for axis in shared[1].grid), -1
            sizes = *(axis.size for axis in request.grid), recipe.grid.thresholds.size
            grid = found.grid.reshape(shape)[:, :, :, *map(slice, sizes)]
            return found._replace(grid=grid.reshape(*shape[:3], -1, sizes[2]))

        return run

    def run(
        self,
        key: Key,
        count: int,
        statistic: Callable[[Sums, float], Array],
        points: Points | None,
        grid: tuple[Array, Array] | None,
    ) -> Array:
        """[draws, ...]; see `Draws.refit`."""
        scheme, sample, plan, recipe = self
        size = 0 if points is None else points.side.size
        request = _Request(points and points.flat(), np.int32(size), grid)
        on_device = self._on_device(request)

        def on_host(key: Key) -> Sums:
            draw_key, fit_key = random.split(key)
            return _refit(fit_key, resample(draw_key, sample, scheme), recipe, request, plan)

        def reduce(found: Sums) -> Array:
            listed = points and found.points[:size].reshape(points.side.shape)
            return statistic(found._replace(points=listed), scheme.scale(sample))

        def batch(numbers: Array) -> Array:
            def keys(function: Callable[[Key], Any]) -> Any:
                return each(lambda number: function(random.fold_in(key, number)), numbers)

            return each(reduce, on_device(keys) if on_device else keys(on_host))

        held = (sum(scheme.rows) or sample.size) * plan.repeats
        held = held * max(recipe.grid.thresholds.size, sample.x.shape[1], 64)
        curves = 0 if grid is None else grid[0].size * grid[1].size * recipe.grid.thresholds.size
        fitting = hardware.step_values(_CPU_VALUES) // (2 * held + 4 * curves + size)
        most = fitting if hardware.accelerated() else min(fitting, block_size(sample, _BATCH, 1))
        threads = bool(on_device) and fitting > 0 and not hardware.accelerated()
        return in_batches(batch, count, most if on_device else 1, sample, "Refitting", threads)
