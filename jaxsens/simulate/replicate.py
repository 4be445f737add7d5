"""One replication, from its key to its scores, as a single JAX function."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens_kernels import derivatives

from ..data.sample import Sample
from ..data.thresholds import make_grid
from ..errors import InputError
from ..inference import effects, uniform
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

    def _draws(self, method: Method) -> Draws:
        scheme = None if method.method == "multiplier" else Scheme()
        if method.method == "subsample":
            units = subsample_units(self.sample.units, method.subsample_size)
            scheme = Scheme(units, units)
        weighting = Weighting(MIN_PROPENSITY, MAX_RATIO, ESTIMATORS[method.estimator])
        return Draws(
            self.draw_key, method.draws, scheme, method._plan(), (self.sample, self.grid, weighting)
        )

    def usable(self) -> Array:
        """Whether the draw is finite, within the declared support and cells, and has both arms."""
        sample, cuts = self.sample, self.grid.thresholds
        y, arm = sample.outcome[: sample.n_source], sample.treatment[: sample.n_source]
        inside = ((y >= cuts[0]) & (y <= cuts[-1])).all() & (
            (sample.cell >= 0) & (sample.cell < sample.cells)
        ).all()
        return inside & jnp.isfinite(sample.x).all() & (arm.min() == 0) & (arm.max() == 1)

    def score(self, method: Method, shortcut: bool = True) -> Scores:
        """The method's scores, each [pairs]."""
        draws, sweep = self._draws(method), self.sweep
        assert draws.data is not None and draws.plan is not None
        nuisances, weighting = self.nuisances(draws.plan), draws.data[2]
        process = summed = make_process(self.sample, nuisances, self.grid, weighting)
        resampled = None
        if shortcut and draws.plan.folds == 1:
            slots = tables.row_slots(self.sample, self.grid)
            summed = process._replace(samples=(self._tabulate(slots),))
            if draws.scheme is not None and method.band == "uniform":
                resampled = self._resampled_tables(draws, slots)
        scale = 0.0 if draws.scheme is None else draws.scheme.scale(self.sample)

        def one_pair(inputs: tuple[Array, Array, Array]) -> Scores:
            pair, curves, true_hull = inputs
            query = self._query(
                pair if method.assume is None else jnp.asarray(method.assume, float)
            )
            fitted = estimate(summed, query, False)
            if method.assume is not None:
                curves = self.truth.cdf[:, None]
            error = jnp.abs(fitted.curves[..., 0] - curves).max()
            scores = {"process_error": error}
            if method.band == "uniform":
                if resampled is None:
                    largest = uniform.draw(draws, process, fitted, query, False)
                else:
                    again = jax.vmap(tables.curves, (0, None, None))(resampled, *query.pairs())
                    largest = scale * jnp.abs(again - fitted.curves[..., 0]).max((1, 2, 3))[None]
                width = critical_values(largest, query.alpha, False)
                limits = effect_range(*uniform.quantile_limits(process, fitted, query, width))
                interval = effects.around(hull(fitted), limits)
                scores.update(cdf_coverage=error <= width[0], cdf_width=2 * width[0])
            else:
                interval = effects.qte(draws, process, fitted, query, effects.Options(method.band))
            if sweep.diagnostics and method.assume is None:
                scores.update(self._pair_diagnostics(process, fitted, query, weighting))
            flat = effects.Interval(*(part[..., 0] for part in interval))
            return scores | effect_scores(flat, true_hull, self.truth.effect)

        pairs = jnp.asarray(sweep.pairs, float)
        scores: Scores = jax.lax.map(one_pair, (pairs, self.truth.curves, self.truth.hull))
        if sweep.diagnostics:
            true_cdf = sweep.design.truth(self.data.x, self.grid.thresholds).cdf
            scores["nuisance_cdf_ise"] = ((nuisances.cdfs[0] - true_cdf) ** 2).mean()
        if sweep.frontier is not None and method.band != "wald" and method.assume is None:
            query = self._frontier_query()
            if resampled is None:
                fitted = estimate(summed, query, False)
                band = effects.qte_margins(
                    draws, process, fitted, query, effects.Options(method.band)
                )[1:4]
            else:
                kappa = tables.kappa(summed.samples[0], self.grid, query)
                again = jax.lax.map(lambda rows: tables.kappa(rows, self.grid, query), resampled)
                width = critical_values(
                    scale * jnp.abs(again - kappa).max(1)[None], query.alpha, True
                )
                band = kappa, kappa - width, kappa + width
            scores.update(
                frontier_scores(
                    band[0], band[1], band[2], self.truth.kappa, query.gammas, query.lams
                )
            )
        scores = {
            name: jnp.broadcast_to(value, len(pairs)).astype(float)
            for name, value in scores.items()
        }
        broken = jnp.isnan(jnp.stack(list(scores.values()))).any(0)
        return scores | {"failed": (broken | ~self.usable()).astype(float)}

    def _tabulate(self, slots: tuple[Array, Array]) -> tables.Rows:
        return tables.tabulate(slots, self.sample.cells, self.grid, MIN_PROPENSITY)

    def _resampled_tables(self, draws: Draws, slots: tuple[Array, Array]) -> tables.Rows:
        def one(number: Array) -> tables.Rows:
            assert draws.scheme is not None
            key = jax.random.split(jax.random.fold_in(draws.key, number))[0]
            return self._tabulate(tables.redraw(key, slots, draws.scheme))

        return jax.vmap(one)(jnp.arange(draws.count, dtype=jnp.int32))

    def _pair_diagnostics(
        self, process: Process, fitted: Estimate, query: Query, weighting: Weighting
    ) -> Scores:
        """The distance from the estimator with true nuisances, and the size of G_e."""
        x, n = jnp.concatenate([self.data.x, self.data.target_x]), self.sample.n_source
        cdf, e, ratio = self.sweep.design.truth(x, self.grid.thresholds)
        if ratio is None:
            raise InputError("diagnostics=True needs the design's truth to give density_ratio.")
        exact = weighting._replace(
            min_propensity=0.0, max_ratio=jnp.inf, corrections=ESTIMATORS["one_step"]
        )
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
