"""The whole fit again on each resample, a batch of them in one program."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware

from ...data.sample import Sample
from ...errors import InputError
from ...nuisance.crossfit import Plan, cross_fit
from ...runtime import random
from ...runtime.arrays import Array, known, namespace
from ...runtime.blocks import block_size, in_batches, where_needed
from ...runtime.control import each
from ...runtime.programs import program
from ...runtime.random import Key
from ..process import evaluate
from ..process.binned_grid import continued, grid_curves
from ..process.evaluation_points import Points, at_thresholds
from ..process.rows import Recipe, make_process
from .padding import grown_size, padded_points, padded_recipe, padded_sample
from .resample import Scheme, resample

_BATCH, _CPU_VALUES = 12, 1 << 25  # Draws in a call, and their CDF values.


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
    nuisances = cross_fit(key, drawn, recipe.grid.thresholds, replace(plan, averaged=False))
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
    wanted: Array, seeds: Array, drawn: Sample, recipe: Recipe, request: _Request, *, plan: Plan
) -> Sums:
    def one(own: tuple[Array, Sample]) -> Sums:
        return _refit(random.from_seed(own[0]), own[1], recipe, request, plan)

    # Under `vmap` every draw trains for as long as the slowest, which only an accelerator repays.
    together, (points, _, grid) = hardware.accelerated(), request

    def some(run: Array) -> Sums:
        return each(one, jax.tree.map(lambda values: values[run], (seeds, drawn)), together)

    size, count = seeds.size, recipe.grid.thresholds.size
    empty = Sums(
        points and jnp.zeros((size, points.arm.size)),
        grid and jnp.zeros((size, 2, 2, grid[0].size * grid[1].size, count)),
    )
    with hardware.shared_among(size):
        return some(np.arange(size)) if together else where_needed(wanted, some, empty, 1)


Batch = Callable[[Array], Sums]  # From the numbers of some draws.


class Refits(NamedTuple):
    """All that it takes to repeat a fit on a resample."""

    scheme: Scheme
    sample: Sample
    plan: Plan
    recipe: Recipe

    def _draw(self, key: Key, number: Array) -> tuple[Key, Sample]:
        draw_key, fit_key = random.split(random.fold_in(key, number))
        return fit_key, resample(draw_key, self.sample, self.scheme)

    def _on_host(self, key: Key, request: _Request) -> Batch:
        if known(self.sample, None) is None:
            raise InputError(
                "This learner cannot be traced, so the engine cannot refit it. Use "
                "method='multiplier', or ask the Fit itself."
            )
        return partial(each, lambda k: _refit(*self._draw(key, k), self.recipe, request, self.plan))

    def _on_device(self, key: Key, request: _Request, plan: Plan) -> Batch:
        sample, (points, count, grid), covariates = self.sample, request, self.sample.x.shape[1]
        plan = replace(plan, folds=plan.folds_for(sample))
        width = covariates if plan.private else grown_size(sample, covariates, 4)
        recipe = padded_recipe(self.recipe, covariates, width)
        axes: Any = grid and tuple(continued(v, grown_size(sample, v.size, 2)) for v in grid)
        grown = _Request(points and padded_points(sample, points), count, axes)

        def prepare(number: Array) -> tuple[Array, Sample]:
            fit_key, drawn = self._draw(key, number)
            return random.seed(fit_key), padded_sample(drawn, width)

        def batch(numbers: Array) -> Sums:
            # The last batch is filled up with repeats of its last draw.
            wanted = namespace(numbers).diff(numbers, prepend=-1) > 0
            found = _refit_batch(wanted, *each(prepare, numbers), recipe, grown, plan=plan)
            if grid is None:
                return found
            shape, last = (numbers.size, 2, 2), self.recipe.grid.thresholds.size
            curves = found.grid.reshape(*shape, axes[0].size, axes[1].size, -1)
            curves = curves[..., : grid[0].size, : grid[1].size, :last]
            return found._replace(grid=curves.reshape(*shape, -1, last))

        return batch

    def run(
        self,
        key: Key,
        count: int,
        statistic: Callable[[Sums, float], Array],
        points: Points | None,
        grid: tuple[Array, Array] | None,
    ) -> Array:
        """[draws, ...]; see `Draws.refit`."""
        scheme, sample, plan = self.scheme, self.sample, self.plan.to_trace(self.sample.x.shape[1])
        size, cuts = 0 if points is None else points.side.size, self.recipe.grid.thresholds.size
        request = _Request(points and points.flat(), np.int32(size), grid)
        sums = self._on_device(key, request, plan) if plan else self._on_host(key, request)

        def reduce(found: Sums) -> Array:
            listed = points and found.points[:size].reshape(points.side.shape)
            return statistic(found._replace(points=listed), scheme.scale(sample))

        rows = (sum(scheme.rows) or sample.size) * self.plan.repeats
        curves = 0 if grid is None else grid[0].size * grid[1].size * cuts
        held = 2 * rows * max(cuts, sample.x.shape[1], 64) + 4 * curves + size
        most = room = hardware.step_values(_CPU_VALUES) // held if plan else 0
        if not hardware.accelerated():
            most = min(room, block_size(sample, _BATCH, 1))
        threads = room > 0 and not hardware.accelerated()
        return in_batches(
            lambda numbers: each(reduce, sums(numbers)), count, most, sample, "Refitting", threads
        )
