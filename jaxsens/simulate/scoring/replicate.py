"""One replication, from its key to its scores, as a single JAX function."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens_kernels import derivatives
from jaxsens_kernels.grid import sum_samples
from jaxsens_kernels.score import Rows

from ...data.sample import Sample
from ...data.thresholds import make_grid
from ...engine.frontiers import confidence_sets
from ...engine.limits import studentized, uniform, wald
from ...engine.limits.critical import critical_values
from ...engine.limits.draws import Draws, Refits
from ...engine.limits.resample import Scheme, subsample_units
from ...engine.process.curves import Estimate, Interval, Query, read_curves
from ...engine.process.rows import Process, Recipe, make_process
from ...engine.weights.balance import default_basis
from ...engine.weights.populations import MAX_RATIO, MIN_PROPENSITY, Weighting, arm_floors
from ...errors import InputError
from ...nuisance.crossfit import Nuisances, Plan, Probabilities, cross_fit
from ..design import Data, Method, Sweep
from . import count_tables
from .oracle import Oracle
from .scores import effect_scores, frontier_scores

Scores = dict[str, Array]
_ACTIVE = 0.05  # The |G_e| above which the propensity's term counts as active.


def _sample(data: Data, size: tuple[int, int], cells: int | None) -> Sample:
    x, treatment, outcome, target_x = map(jnp.asarray, data)
    n1, n0 = size
    if x.ndim != 2 or (x.shape[0], treatment.shape, outcome.shape, target_x.shape) != (
        n1,
        (n1,),
        (n1,),
        (n0, x.shape[1]),
    ):
        raise InputError(
            f"The design must return x [{n1}, d], treatment [{n1}], outcome [{n1}] and target_x "
            f"[{n0}, d]; got {[list(part.shape) for part in (x, treatment, outcome, target_x)]}."
        )
    x = jnp.concatenate([x, target_x])
    cell = x[:, 0].astype(jnp.int32) if cells else jnp.zeros(n1 + n0, jnp.int32)
    return Sample(
        x=x.astype(jnp.float32),
        cell=cell,
        treatment=jnp.pad(treatment.astype(jnp.int32), (0, n0)),
        outcome=jnp.pad(outcome.astype(float), (0, n0)),
        weight=jnp.asarray(np.r_[np.full(n1, 1 / n1), np.full(n0, 1 / n0)]),
        unit=jnp.asarray(np.r_[np.arange(n1), np.arange(n0)], jnp.int32),
        n_source=n1,
        units=size,
        cells=cells or 1,
    )


def _estimate(process: Process, query: Query, summed: Rows | None = None) -> Estimate:
    """`estimate` by the kernels' own sums, for which a table of cells may stand in for the rows."""
    cuts, grid = process.grid.thresholds, (jnp.append(query.gammas, 1), jnp.append(query.lams, 1))
    full = sum_samples(process.samples() if summed is None else [summed], cuts, *grid)
    curves = full[..., :-1, :-1].reshape(2, 2, cuts.size, -1).swapaxes(2, 3)
    return read_curves(process, curves, full[:, 0, :, -1, -1], query.pairs, query.taus)


class _Run(NamedTuple):
    """One method on one replication.

    Attributes:
        summed: the rows as a table of cells, where that gives the same estimate.
        tables: the resamples, where they too are tables; `scale` goes with them.
    """

    method: Method
    draws: Draws
    process: Process
    summed: Rows | None = None
    tables: Rows | None = None
    scale: float = 0.0


class Replication:
    """Traces one replication; methods that agree on the learner share its fit."""

    def __init__(self, sweep: Sweep, size: tuple[int, int], truth: Oracle, key: Array):
        self.sweep, self.truth = sweep, truth
        data_key, self.fit_key, self.draw_key = jax.random.split(key, 3)
        self.data = sweep.design.sample(data_key, *size)
        self.sample = _sample(self.data, size, sweep.design.cells)
        cuts, n = jnp.asarray(sweep.design.thresholds), size[0]
        self.grid = make_grid(
            cuts,
            self.sample.outcome[:n],
            self.sample.weight[:n],
            self.sample.arms[:, :n],
            cuts[np.array([0, -1])],
        )
        self.nuisances = cache(self._fit)

    def _fit(self, plan: Plan) -> Nuisances:
        return cross_fit(self.fit_key, self.sample, self.grid.thresholds, plan)

    def _query(self, pair: Array) -> Query:
        return Query(np.asarray(self.sweep.taus, float), pair[:1], pair[1:], self.sweep.alpha)

    def _frontier_query(self) -> Query:
        assert self.sweep.frontier is not None
        return Query(np.full(1, 0.5), *self.sweep.frontier, self.sweep.alpha)

    def _usable(self) -> Array:
        """Whether the draw is finite, within the declared support and cells, and has both arms."""
        sample, cuts = self.sample, self.grid.thresholds
        y, arm = sample.outcome[: sample.n_source], sample.treatment[: sample.n_source]
        inside = (y.min() >= cuts[0]) & (y.max() <= cuts[-1])
        known = (sample.cell.min() >= 0) & (sample.cell.max() < sample.cells)
        return inside & known & jnp.isfinite(sample.x).all() & (arm.min() == 0) & (arm.max() == 1)

    def _recipe(self, method: Method) -> Recipe:
        if method.balance is False:
            paper = Weighting(floors=(MIN_PROPENSITY, MIN_PROPENSITY), max_ratio=MAX_RATIO)
            return Recipe(self.grid, paper, None, method.estimator)
        floors = arm_floors(self.sample, MIN_PROPENSITY)
        basis = default_basis(self.sample.x.shape[1], self.sample.n_source // 2)
        return Recipe(
            self.grid,
            Weighting(floors=floors, max_ratio=MAX_RATIO, balance=True),
            basis,
            method.estimator,
        )

    def _start(self, method: Method, shortcut: bool) -> _Run:
        plan, recipe, refits = method._plan(), self._recipe(method), None
        if method.method != "multiplier":
            units = (
                subsample_units(self.sample.units, method.subsample_size)
                if method.method == "subsample"
                else ()
            )
            refits = Refits(Scheme(units, units), self.sample, plan, recipe)
        run = _Run(
            method,
            Draws(self.draw_key, method.draws, refits),
            make_process(self.sample, self.nuisances(plan), recipe),
        )
        if not shortcut or plan.folds > 1 or recipe.weighting.balance:
            return run
        slots = count_tables.row_slots(self.sample, self.grid)
        run = run._replace(summed=self._tabulate(slots))
        if refits is None or method.band != "uniform":
            return run
        return run._replace(
            tables=self._resampled_tables(run.draws, slots), scale=refits.scheme.scale(self.sample)
        )

    def _pair_scores(self, run: _Run, inputs: tuple[Array, Array, Array]) -> Scores:
        (pair, curves, true_hull), method = inputs, run.method
        if method.assume is not None:
            pair, curves = jnp.asarray(method.assume, float), self.truth.cdf[:, None]
        query = self._query(pair)
        fitted = _estimate(run.process, query, run.summed)
        arguments = run.draws, run.process, fitted
        scores = {"process_error": jnp.abs(fitted.curves[:, :, 0] - curves).max()}
        if method.band == "uniform":
            if run.tables is None:
                width = uniform.half_width(*arguments, query, False)
            else:
                again = jax.vmap(count_tables.curves, (0, None, None))(run.tables, *query.pairs)
                largest = run.scale * jnp.abs(again - fitted.curves[:, :, 0]).max((1, 2, 3))
                width = critical_values(largest[None], query.alpha)
            interval = uniform.effects(run.process, fitted, width)
            scores.update(cdf_coverage=scores["process_error"] <= width[0], cdf_width=2 * width[0])
        else:
            interval = (wald if method.band == "wald" else studentized).effects(
                *arguments, query.alpha, False
            )
        if self.sweep.diagnostics and method.assume is None:
            scores.update(self._pair_diagnostics(run.process, fitted, query))
        return scores | effect_scores(
            Interval(*(part[:, 0] for part in interval)), true_hull, self.truth.effect
        )

    def _frontier_scores(self, run: _Run) -> Scores:
        query = self._frontier_query()
        if run.tables is None or run.summed is None:
            margins = (
                confidence_sets.uniform_margins
                if run.method.band == "uniform"
                else confidence_sets.studentized_margins
            )
            _, kappa, low, high, _ = margins(
                run.draws, run.process, _estimate(run.process, query, run.summed), query
            )
        else:
            kappa = count_tables.kappa(run.summed, self.grid, query)
            again = jax.lax.map(lambda rows: count_tables.kappa(rows, self.grid, query), run.tables)
            width = critical_values(run.scale * jnp.abs(again - kappa).max(1)[None], query.alpha)
            low, high = kappa - width, kappa + width
        return frontier_scores(kappa, low, high, self.truth.kappa, *map(jnp.asarray, query[1:3]))

    def score(self, method: Method, shortcut: bool = True) -> Scores:
        """The method's scores, each [pairs]."""
        run, sweep = self._start(method, shortcut), self.sweep
        inputs = jnp.asarray(sweep.pairs, float), self.truth.curves, self.truth.hull
        scores: Scores = jax.lax.map(partial(self._pair_scores, run), inputs)
        if sweep.diagnostics:
            true_cdf = sweep.design.truth(self.data.x, self.grid.thresholds).cdf
            scores["nuisance_cdf_ise"] = ((run.process.samples()[0].cdf - true_cdf) ** 2).mean()
        if sweep.frontier is not None and method.band != "wald" and method.assume is None:
            scores.update(self._frontier_scores(run))
        scores = {k: jnp.broadcast_to(v, len(sweep.pairs)).astype(float) for k, v in scores.items()}
        broken = jnp.isnan(jnp.stack(list(scores.values()))).any(0)
        return scores | {"failed": (broken | ~self._usable()).astype(float)}

    def _tabulate(self, slots: tuple[Array, Array]) -> Rows:
        return count_tables.tabulate(slots, self.sample.cells, self.grid, MIN_PROPENSITY)

    def _resampled_tables(self, draws: Draws, slots: tuple[Array, Array]) -> Rows:
        def one(number: Array) -> Rows:
            assert draws.refits is not None
            key = jax.random.split(jax.random.fold_in(draws.key, number))[0]
            return self._tabulate(count_tables.redraw(key, slots, draws.refits.scheme))

        return jax.vmap(one)(jnp.arange(draws.count, dtype=jnp.int32))

    def _pair_diagnostics(self, process: Process, fitted: Estimate, query: Query) -> Scores:
        """The distance from the estimator with true nuisances, and the size of G_e."""
        x = jnp.concatenate([self.data.x, self.data.target_x])
        cdf, e, ratio = self.sweep.design.truth(x, self.grid.thresholds)
        if ratio is None:
            raise InputError("diagnostics=True needs the design's truth to give density_ratio.")
        exact = Nuisances(
            self.grid.thresholds, cdf.swapaxes(1, 2), Probabilities(jnp.stack([1 - e, e]), ratio)
        )
        ideal = make_process(self.sample, exact, Recipe(self.grid, Weighting()), False)
        remainder = jnp.abs(fitted.curves - _estimate(ideal, query).curves).max()
        rows = process.samples()[0]
        slopes = jnp.abs(
            jnp.stack(derivatives(rows.cdf, rows.propensity[..., None], *query.pairs).propensity)
        )
        return {
            "linear_remainder": self.sample.size**0.5 * remainder,
            "propensity_term_active": (slopes > _ACTIVE).mean(),
            "propensity_term_size": slopes.mean(),
        }


def replicate(sweep: Sweep, size: tuple[int, int], truth: Oracle, key: Array) -> list[Scores]:
    """Each method's scores."""
    replication = Replication(sweep, size, truth, key)
    return [replication.score(method) for method in sweep.methods]
