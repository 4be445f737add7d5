"""One replication, from its key to its scores, as a single JAX function."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens_kernels import derivatives
from jaxsens_kernels.score import Rows

from ..data.sample import Sample
from ..data.thresholds import make_grid
from ..errors import InputError
from ..inference import intervals as effects
from ..inference import uniform
from ..inference.draws import Draws, Scheme, critical_values, subsample_units
from ..inference.process import (
    ESTIMATORS,
    Estimate,
    Process,
    Query,
    Weighting,
    effect_range,
    estimate,
    hull,
    make_process,
)
from ..nuisance.crossfit import MAX_RATIO, MIN_PROPENSITY, Nuisances, Plan, cross_fit
from . import tables
from .design import Data, Method, Sweep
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
    padded = jnp.pad(treatment.astype(jnp.int32), (0, n0)), jnp.pad(outcome.astype(float), (0, n0))
    weight = np.r_[np.full(n1, 1 / n1), np.full(n0, 1 / n0)]
    unit = np.r_[np.arange(n1), np.arange(n0)].astype(np.int32)
    return Sample(x.astype(jnp.float32), cell, *padded, weight, unit, None, n1, size, cells or 1)


class _Run(NamedTuple):
    """One method on one replication.

    Attributes:
        summed: the process again, as a table of cells where that gives the same estimate.
        tables: the resamples, where they too are tables; `scale` goes with them.
    """

    method: Method
    draws: Draws
    process: Process
    summed: Process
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
            cuts, self.sample.outcome[:n], self.sample.weight[:n], cuts[np.array([0, -1])]
        )
        self.nuisances = cache(self._fit)

    def _fit(self, plan: Plan) -> Nuisances:
        return cross_fit(self.fit_key, self.sample, self.grid.thresholds, plan)

    def _query(self, pair: Array) -> Query:
        return Query(
            jnp.asarray(self.sweep.taus, float), pair[:1], pair[1:], jnp.asarray(self.sweep.alpha)
        )

    def _frontier_query(self) -> Query:
        assert self.sweep.frontier is not None
        gammas, lams = map(jnp.asarray, self.sweep.frontier)
        return Query(jnp.full(1, 0.5), gammas, lams, jnp.asarray(self.sweep.alpha))

    def _usable(self) -> Array:
        """Whether the draw is finite, within the declared support and cells, and has both arms."""
        sample, cuts = self.sample, self.grid.thresholds
        y, arm = sample.outcome[: sample.n_source], sample.treatment[: sample.n_source]
        inside = (y.min() >= cuts[0]) & (y.max() <= cuts[-1])
        known = (sample.cell.min() >= 0) & (sample.cell.max() < sample.cells)
        return inside & known & jnp.isfinite(sample.x).all() & (arm.min() == 0) & (arm.max() == 1)

    def _start(self, method: Method, shortcut: bool) -> _Run:
        scheme = None if method.method == "multiplier" else Scheme()
        if method.method == "subsample":
            units = subsample_units(self.sample.units, method.subsample_size)
            scheme = Scheme(units, units)
        plan = method._plan()
        weighting = Weighting(MIN_PROPENSITY, MAX_RATIO, ESTIMATORS[method.estimator])
        draws = Draws(
            self.draw_key, method.draws, scheme, plan, (self.sample, self.grid, weighting)
        )
        process = make_process(self.sample, self.nuisances(plan), self.grid, weighting)
        if not shortcut or plan.folds > 1:
            return _Run(method, draws, process, process)
        slots = tables.row_slots(self.sample, self.grid)
        run = _Run(method, draws, process, process._replace(samples=(self._tabulate(slots),)))
        if scheme is None or method.band != "uniform":
            return run
        return run._replace(
            tables=self._resampled_tables(draws, slots), scale=scheme.scale(self.sample)
        )

    def _pair_scores(self, run: _Run, inputs: tuple[Array, Array, Array]) -> Scores:
        (pair, curves, true_hull), method = inputs, run.method
        if method.assume is not None:
            pair, curves = jnp.asarray(method.assume, float), self.truth.cdf[:, None]
        query = self._query(pair)
        fitted = estimate(run.summed, query, False)
        arguments = run.process, fitted, query
        scores = {"process_error": jnp.abs(fitted.curves[..., 0] - curves).max()}
        if method.band == "uniform":
            if run.tables is None:
                largest = uniform.draw(run.draws, *arguments, False)
            else:
                again = jax.vmap(tables.curves, (0, None, None))(run.tables, *query.pairs())
                largest = run.scale * jnp.abs(again - fitted.curves[..., 0]).max((1, 2, 3))[None]
            width = critical_values(largest, query.alpha, False)
            limits = effect_range(*uniform.quantile_limits(*arguments, width))
            interval = effects.around(hull(fitted), limits)
            scores.update(cdf_coverage=scores["process_error"] <= width[0], cdf_width=2 * width[0])
        else:
            interval = effects.qte(run.draws, *arguments, effects.Options(method.band))
        if self.sweep.diagnostics and method.assume is None:
            scores.update(self._pair_diagnostics(*arguments))
        flat = effects.Interval(*(part[..., 0] for part in interval))
        return scores | effect_scores(flat, true_hull, self.truth.effect)

    def _frontier_scores(self, run: _Run) -> Scores:
        query = self._frontier_query()
        if run.tables is None:
            fitted, options = estimate(run.summed, query, False), effects.Options(run.method.band)
            _, kappa, low, high, _ = effects.qte_margins(
                run.draws, run.process, fitted, query, options
            )
        else:
            kappa = tables.kappa(run.summed.samples[0], self.grid, query)
            again = jax.lax.map(lambda rows: tables.kappa(rows, self.grid, query), run.tables)
            largest = run.scale * jnp.abs(again - kappa).max(1)
            width = critical_values(largest[None], query.alpha, True)
            low, high = kappa - width, kappa + width
        return frontier_scores(kappa, low, high, self.truth.kappa, query.gammas, query.lams)

    def score(self, method: Method, shortcut: bool = True) -> Scores:
        """The method's scores, each [pairs]."""
        run, sweep = self._start(method, shortcut), self.sweep
        inputs = jnp.asarray(sweep.pairs, float), self.truth.curves, self.truth.hull
        scores: Scores = jax.lax.map(partial(self._pair_scores, run), inputs)
        if sweep.diagnostics:
            true_cdf = sweep.design.truth(self.data.x, self.grid.thresholds).cdf
            scores["nuisance_cdf_ise"] = ((run.process.samples[0].cdf - true_cdf) ** 2).mean()
        if sweep.frontier is not None and method.band != "wald" and method.assume is None:
            scores.update(self._frontier_scores(run))
        scores = {k: jnp.broadcast_to(v, len(sweep.pairs)).astype(float) for k, v in scores.items()}
        broken = jnp.isnan(jnp.stack(list(scores.values()))).any(0)
        return scores | {"failed": (broken | ~self._usable()).astype(float)}

    def _tabulate(self, slots: tuple[Array, Array]) -> Rows:
        return tables.tabulate(slots, self.sample.cells, self.grid, MIN_PROPENSITY)

    def _resampled_tables(self, draws: Draws, slots: tuple[Array, Array]) -> Rows:
        def one(number: Array) -> Rows:
            assert draws.scheme is not None
            key = jax.random.split(jax.random.fold_in(draws.key, number))[0]
            return self._tabulate(tables.redraw(key, slots, draws.scheme))

        return jax.vmap(one)(jnp.arange(draws.count, dtype=jnp.int32))

    def _pair_diagnostics(self, process: Process, fitted: Estimate, query: Query) -> Scores:
        """The distance from the estimator with true nuisances, and the size of G_e."""
        x, n = jnp.concatenate([self.data.x, self.data.target_x]), self.sample.n_source
        cdf, e, ratio = self.sweep.design.truth(x, self.grid.thresholds)
        if ratio is None:
            raise InputError("diagnostics=True needs the design's truth to give density_ratio.")
        exact = Weighting(0.0, jnp.inf, ESTIMATORS["one_step"])
        ideal = make_process(
            self.sample, Nuisances((cdf[:, :n], cdf[:, n:]), e, ratio), self.grid, exact
        )
        remainder = jnp.abs(fitted.curves - estimate(ideal, query, False).curves).max()
        rows = process.samples[0]
        slopes = jnp.abs(
            jnp.stack(derivatives(rows.cdf, rows.propensity[..., None], *query.pairs()).propensity)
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
