"""From a user's question to a result: checks before the device's work, frames after it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxsens_kernels import quantile

from .. import errors, limits
from ..compiling import pipelined
from ..errors import AnalysisWarning, InputError, check_choice
from ..runtime import make_key
from . import effects, wald
from .draws import Draws, Scheme, subsampling
from .frontier import Frontier, frontier_tables
from .process import Estimate, Process, Query, estimate
from .results import Effects, Envelopes, Quantiles
from .study import Study

METHODS = ("multiplier", "subsample", "bootstrap")
BANDS = ("studentized", "uniform", "wald")
_REFIT_DRAWS = 199

Value = TypeVar("Value")


def make_query(
    taus: Any, gamma: Any, lam: Any, thresholds: int, alpha: Any = 0.05, null: Any = 0
) -> Query:
    """The checked grids."""
    levels = errors.check_shares("tau", taus)
    gammas = errors.check_sensitivity("gamma (Γ)", gamma)
    lams = errors.check_sensitivity("lam (lambda, Λ)", lam)
    size = gammas.size * lams.size * max(thresholds, 10 * levels.size)
    what = "Γ values × Λ values × thresholds (or × 10 per τ)"
    limits.check_size(what, size, limits.MAX_GRID_VALUES, "Use a coarser grid.")
    alpha, null = errors.check_share("alpha", alpha), errors.check_number("null", null)
    return Query(levels, gammas, lams, np.float64(alpha), np.float64(null))


@dataclass(frozen=True)
class Question:
    """The arguments that the questions share; `Fit.qte` describes them."""

    gamma: Any
    lam: Any
    alpha: float
    method: str
    draws: int | None
    subsample_size: int | float | None
    estimator: str
    relaxation: str
    seed: int | None
    band: str = "studentized"
    joint: bool = False

    def options(self, bands: tuple[str, ...] = BANDS) -> effects.Options:
        check_choice("band", self.band, bands)
        check_choice("method", self.method, METHODS)
        check_choice("relaxation", self.relaxation, ("nested", "product"))
        if self.band == "wald" and self.method != "multiplier":
            raise InputError(
                "band='wald' does not resample. Leave out method, or choose another band."
            )
        return effects.Options(self.band, bool(self.joint), self.relaxation == "product")

    def source_of_draws(self, study: Study, query: Query, usual: int) -> Draws:
        """Multipliers, or refits of the study's own plan."""
        least = math.ceil(1 / query.alpha - 1 - 1e-9)
        usual = usual if self.method == "multiplier" else _REFIT_DRAWS
        count = max(usual, 5 * least) if self.draws is None else self.draws
        count = errors.check_count(
            f"draws, at alpha = {query.alpha:g},", count, max(least, 1), limits.MAX_DRAWS
        )
        size = query.gammas.size * query.lams.size * count
        limits.check_size(
            "Γ values × Λ values × draws", size, limits.MAX_DRAWN_VALUES, "Use fewer."
        )
        if self.subsample_size is not None and self.method != "subsample":
            raise InputError("subsample_size needs method='subsample'.")
        key = make_key(study.seed if self.seed is None else errors.check_seed(self.seed), 1)
        if self.method == "multiplier":
            return Draws(key, count)
        plan = study.needs_plan(f"method={self.method!r}")
        scheme = (
            subsampling(study.sample, self.subsample_size)
            if self.method == "subsample"
            else Scheme()
        )
        data = jax.device_put(study.sample), study.grid(), study.weighting(self.estimator)
        return Draws(key, count, scheme, plan, data)

    def title(self, subject: str, band: bool = True) -> str:
        how = [f"{self.band} band"] * band + [self.method] * (self.method != "multiplier")
        how += ["joint over (Γ, Λ)"] * bool(self.joint)
        how += [f"{self.estimator} estimator"] * (self.estimator != "one_step")
        how += ["product relaxation"] * (self.relaxation != "nested")
        return f"{subject}, with {100 * (1 - self.alpha):g}% limits" + (
            f" ({', '.join(how)})" if how else ""
        )

    def cautions(self) -> list[str]:
        if self.estimator == "one_step":
            return []
        return [f"The {self.estimator} estimator is an ablation: its limits miss some error."]


def _frame(axes: dict[str, Any], **values: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    # Adding zero turns -0.0 into 0.0.
    return index.assign(**{name: np.ravel(column) + 0.0 for name, column in values.items()})


def _interval_frame(axes: dict[str, Any], query: Query, interval: effects.Interval) -> pd.DataFrame:
    (lower, upper), (low, high) = jax.device_get(interval)
    axes = axes | {"gamma": query.gammas, "lam": query.lams}
    return _frame(axes, lower=lower, upper=upper, ci_lower=low, ci_upper=high)


def _unbounded(frame: pd.DataFrame) -> list[str]:
    count = int(np.isinf(frame[["ci_lower", "ci_upper"]]).any(axis=1).sum())
    note = (
        f"{count} of {len(frame)} intervals are unbounded: the band never reaches τ within the "
        "observed outcomes. If the outcome has known limits, declare them with support=."
    )
    return [note] * bool(count)


def _near_atoms(study: Study, process: Process, fitted: Estimate, query: Query) -> list[str]:
    step = wald.window(process, query.taus)
    low, high = (
        np.ravel(quantile(fitted.curves, study.thresholds, query.taus + s, 2))
        for s in (-step, step)
    )
    near = [atom for atom in study.atoms()[0] if ((low <= atom) & (atom <= high)).any()]
    if not near:
        return []
    note = (
        f"A quantile lies near the atom at {study.outcome} = {near[0]:g}, where intervals that "
        "rest on a density undercover. Use band='studentized'."
    )
    warnings.warn(note, AnalysisWarning, stacklevel=4)
    return [note]


def _start(
    study: Study,
    question: Question,
    taus: Any,
    bands: tuple[str, ...],
    null: Any = 0.0,
    usual: int = 999,
) -> tuple[Draws, Query, effects.Options]:
    query = make_query(
        taus, question.gamma, question.lam, study.thresholds.size, question.alpha, null
    )
    options = question.options(bands)
    return question.source_of_draws(study, query, usual), query, options


def _answer(
    effect: Callable[..., Value],
    study: Study,
    question: Question,
    asked: tuple[Draws, Query, effects.Options],
) -> Value:
    draws, query, options = asked

    def work() -> Value:
        return effect(draws, study.process(question.estimator), query, options)

    return pipelined(work) if draws.scheme is None else work()


def _from_curves(
    effect: Callable[..., Value],
    study: Study,
    question: Question,
    asked: tuple[Draws, Query, effects.Options],
) -> tuple[Value, Process, Estimate]:
    def answer(
        draws: Draws, process: Process, query: Query, options: effects.Options
    ) -> tuple[Value, Process, Estimate]:
        fitted = estimate(process, query, options.product)
        return effect(draws, process, fitted, query, options), process, fitted

    return _answer(answer, study, question, asked)


def qte(study: Study, question: Question, taus: Any) -> Effects:
    with jax.enable_x64(True):
        _, query, options = asked = _start(study, question, taus, BANDS)
        interval, process, fitted = _from_curves(effects.qte, study, question, asked)
        frame = _interval_frame({"tau": query.taus}, query, interval)
        notes = _near_atoms(study, process, fitted, query) if options.band == "wald" else []
    title = question.title(f"Bounds on quantile effects of {study.treatment} on {study.outcome}")
    return Effects(frame, title, study.outcome, (*notes, *question.cautions(), *_unbounded(frame)))


def ate(study: Study, question: Question) -> Effects:
    with jax.enable_x64(True):
        _, query, _ = asked = _start(study, question, 0.5, BANDS[:1])
        frame = _interval_frame({}, query, _answer(effects.ate, study, question, asked))
    title = question.title(
        f"Bounds on the mean effect of {study.treatment} on {study.outcome}", False
    )
    return Effects(frame, title, study.outcome, tuple(question.cautions()))


def quantiles(study: Study, question: Question, taus: Any) -> Quantiles:
    with jax.enable_x64(True):
        _, query, _ = asked = _start(study, question, taus, BANDS[:2])
        interval = jax.device_get(_from_curves(effects.arm_quantiles, study, question, asked)[0])
    # The upper CDF, side 1, gives the lower quantile.
    (value, _), (low, high) = (part[:, :, ::-1] for part in interval)
    axes = {
        "arm": [0, 1],
        "bound": ["lower", "upper"],
        "tau": query.taus,
        "gamma": query.gammas,
        "lam": query.lams,
    }
    frame = _frame(axes, estimate=value, ci_lower=low, ci_upper=high)
    title = question.title(f"Bounds on each arm's quantiles of {study.outcome}")
    return Quantiles(frame, title, study.outcome, (*question.cautions(), *_unbounded(frame)))


def cdf(study: Study, question: Question) -> Envelopes:
    with jax.enable_x64(True):
        _, query, _ = asked = _start(study, question, 0.5, BANDS[:2])
        interval = _from_curves(effects.cdf, study, question, asked)[0]
        frame = _interval_frame({"arm": [0, 1], "threshold": study.thresholds}, query, interval)
    title = question.title(f"Bounds on each arm's CDF of {study.outcome}")
    return Envelopes(frame, title, study.outcome, tuple(question.cautions()))


def frontier(study: Study, question: Question, tau: Any, null: Any) -> Frontier:
    of_mean, notes = isinstance(tau, str) and tau == "ate", question.cautions()
    with jax.enable_x64(True):
        bands = BANDS[: 1 if of_mean else 2]
        draws, query, options = asked = _start(
            study, question, 0.5 if of_mean else tau, bands, null, 399
        )
        if of_mean:
            margins = _answer(effects.ate_margins, study, question, asked)
        else:
            margins, process, fitted = _from_curves(effects.qte_margins, study, question, asked)
            if options.band == "uniform" and draws.scheme is None:
                notes += _near_atoms(study, process, fitted, query)
    taus = np.full(1, np.nan) if of_mean else query.taus
    frame, breakdown, curves = frontier_tables(
        jax.device_get(margins), taus, query.gammas, query.lams
    )
    if breakdown.estimate.isna().any():
        notes.append(
            "Along at least one direction, nothing on the frontier's grid breaks the conclusion, "
            "so that breakdown value is not given. Extend the grid to find it."
        )
    effect = "mean" if of_mean else "quantile"
    subject = f"Least bias at which the interval hull of the {effect} effect holds {query.null:g}"
    return Frontier(
        frame, question.title(subject, not of_mean), study.outcome, tuple(notes), breakdown, curves
    )
