"""One replication, from its draw to each method's numbers, in a trace or on the host."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ... import engine
from ...engine.building import as_data, fit_on_host
from ...engine.frontiers.conclusions import OfQuantiles
from ...engine.intervals import Found, intervals
from ...engine.limits.nesting import columns
from ...engine.options import Asked
from ...engine.process import functionals
from ...engine.process.curves import Query
from ...engine.settings import Settings
from ...errors import InputError
from ...nuisance.plans import uses_cells
from ...runtime.arrays import Array, namespace
from ...runtime.control import each
from ..design import Data, Method, Sweep
from ..running.drawing import with_fields
from . import count_tables
from .diagnostics import nuisance_error, pair_diagnostics
from .oracle import Oracle
from .scores import frontier_scores

NUMBERS = ("lower", "upper", "ci_lower", "ci_upper")
# The four numbers, each [pair, item]; `reliable`, and any scores of the process, each [pair].
Results = dict[str, Array]


class Replication:
    """Methods that agree on how to fit share one model.

    Args:
        keys: for the fit and for the draws; tuples on the host.
        law: the design's truth, at its grid point.
    """

    def __init__(self, sweep: Sweep, data: Any, keys: Any, truth: Oracle | None, law: Any):
        self.sweep, self.data, self.truth, self.law = sweep, data, truth, law
        self.fit_key, self.draw_key = keys
        self.xp = np if isinstance(self.fit_key, tuple) else jnp
        self.models: dict[Any, engine.Model | None] = {}

    def model(self, method: Method) -> engine.Model | None:
        """None, on the host, if the draw cannot be used."""
        design, plan, balance = self.sweep.design, method._plan(), method.balance is not False
        if (plan, balance) in self.models:
            return self.models[plan, balance]
        data, cuts = as_data(self.data), design.thresholds
        # A `simulate.Data` reaches the user's own basis or module as it was drawn.
        own = any(getattr(v, "basis", None) or getattr(v, "network", None) for v in plan.learners)
        cells = design.cells if uses_cells(plan) else None
        data = with_fields(data, cells=cells, _unscaled=own and isinstance(self.data, Data))
        horizon = None if data.event is None else cuts[-1]
        options: dict[str, Any] = {
            "learner": method.learner, "folds": method.folds, "thresholds": cuts,
            "support": (cuts[0], cuts[-1] if horizon is None else None),
            "population": design.among, "balance": balance,
        }  # fmt: skip
        if self.xp is np:
            found = fit_on_host(self.fit_key, data, Settings(**options), horizon)
        else:
            found = engine.fit(self.fit_key, data, horizon=horizon, **options)
        return self.models.setdefault((plan, balance), found)

    def _pairs(self, method: Method) -> Array:
        pairs = np.array(self.sweep.pairs, float)
        return self.xp.asarray(pairs if method.assume is None else 0 * pairs + method.assume)

    def _query(self, gammas: Array, lams: Array, taus: Any) -> Query:
        taus, gammas, lams = (self.xp.asarray(v, float) for v in (np.ravel(taus), gammas, lams))
        return Query(taus, gammas, lams, self.sweep.alpha)

    def _process_scores(self, asked: Asked, found: Found, curves: Array) -> Results:
        """How well the CDF bounds were estimated, at the design's thresholds."""
        if found.quantiles is None or curves is None:
            return {}
        xp, fitted, width = self.xp, *found.quantiles[2:]
        places = xp.searchsorted(asked.process.grid.thresholds, self.sweep.design.thresholds)
        scores = {"process_error": xp.abs(fitted.curves[:, :, 0][..., places] - curves).max()}
        if width is not None:
            scores.update(cdf_coverage=scores["process_error"] <= width[0], cdf_width=2 * width[0])
        return scores

    def _at_pair(self, method: Method, asked: Asked, tables: Any, inputs: Any) -> Results:
        sweep, (pair, curves) = self.sweep, inputs
        # What a process keeps must not outlive this turn of the loop.
        process = replace(asked.process, kept=dict(asked.process.kept))
        asked = asked._replace(process=process, query=self._query(pair[:1], pair[1:], sweep.taus))
        kind = "quantile" if sweep.estimand == "qte" else sweep.estimand
        at = sweep.times if kind == "survival" else sweep.at
        at = None if at is None else self.xp.asarray(at, float)
        found = tables.effects(asked) if tables else intervals(asked, kind, sweep.scale, at)
        results = {k: v.ravel() for k, v in columns(found.interval, asked.query).items()}
        results["reliable"] = ~self.xp.asarray([False, *found.doubts.values()]).any()
        if sweep.diagnostics and method.assume is None and found.quantiles:
            results |= pair_diagnostics(self.law_at, asked, found.quantiles.fitted)
        return results | self._process_scores(asked, found, curves)

    def law_at(self, thresholds: Array) -> Any:
        """The true nuisances, for both samples."""
        data = as_data(self.data)
        parts = [part for part in (data.x, data.target_x) if part is not None]
        x = namespace(parts).concatenate(parts)
        return jax.tree.map(namespace(x).asarray, self.law(x, thresholds))

    def _frontier(self, asked: Asked, tables: Any) -> Results:
        assert self.sweep.frontier is not None and self.truth is not None
        query = self._query(*self.sweep.frontier, 0.5)
        band = tables.margins(query) if tables else OfQuantiles(asked).margins(query, None)[0][1:4]
        return frontier_scores(*map(jnp.asarray, (*band, self.truth.kappa, *query[1:3])))

    def _built_in(self, method: Method, shortcut: bool) -> Results:
        xp, sweep, truth, model = self.xp, self.sweep, self.truth, self.model(method)
        if model is None:
            return unusable(sweep)
        query = self._query(np.ones(1), np.ones(1), sweep.taus)
        asked = method._options(sweep.alpha).ask(self.draw_key, model._study(), query, method.draws)
        plain = shortcut and xp is jnp and isinstance(self.data, Data) and sweep.estimand == "qte"
        tables = count_tables.of(asked) if plain else None
        curves: Array = truth and xp.asarray(truth.curves)
        if truth and method.assume is not None:
            curves = 0 * curves + xp.asarray(truth.cdf)[:, None]
        at_pair = partial(self._at_pair, method, asked, tables)
        results: Results = each(at_pair, (self._pairs(method), curves), batched=False)
        if sweep.diagnostics:
            results["nuisance_cdf_ise"] = nuisance_error(
                self.law_at, asked, sweep.design.thresholds
            )
        if sweep.frontier is not None and method.band != "wald" and method.assume is None:
            results |= self._frontier(asked, tables)
        valid = ~model.failed["invalid_input"]
        if sweep.estimand == "risk" and sweep.at is None and asked.process.below is None:
            valid &= functionals.outcome_range(asked.process)[1]
        results["reliable"] &= model.reliable & (method.estimator == "one_step")
        return results | {name: xp.where(valid, results[name], np.nan) for name in NUMBERS}

    def _users_own(self, method: Method, key: jax.Array) -> Results:
        def at_pair(pair: Array) -> Results:
            assert method.analysis is not None
            found = method.analysis(key, self.data, *pair)
            reliable = getattr(found, "reliable", True)
            if hasattr(found, "ci_lower"):
                found = [getattr(found, name) for name in NUMBERS]
            numbers = [self.xp.asarray(values, float).ravel() for values in found]
            if [values.size for values in numbers] != [self.sweep._items] * 4:
                raise InputError(
                    f"The analysis of {method.name!r} must return {', '.join(NUMBERS)}, each with "
                    f"{self.sweep._items} values for estimand={self.sweep.estimand!r}; got "
                    f"{[values.size for values in numbers]}."
                )
            return dict(zip(NUMBERS, numbers, strict=True), reliable=self.xp.asarray(reliable))

        results: Results = each(at_pair, self._pairs(method), batched=False)
        return results

    def results(self, method: Method, key: jax.Array, shortcut: bool = True) -> Results:
        """`key` is for the user's own analysis."""
        found = (
            self._users_own(method, key) if method.analysis else self._built_in(method, shortcut)
        )
        xp, pairs = namespace(found), len(self.sweep.pairs)
        return {
            name: (values if name in NUMBERS else xp.broadcast_to(values, pairs)).astype(float)
            for name, values in found.items()
        }


def unusable(sweep: Sweep) -> Results:
    numbers = dict.fromkeys(NUMBERS, np.full((len(sweep.pairs), sweep._items), np.nan))
    return numbers | {"reliable": np.zeros(len(sweep.pairs))}
