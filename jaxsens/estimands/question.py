"""What all questions share: their checked settings, and the way to the device."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from .. import errors
from ..errors import InputError, check_choice
from ..inference import intervals as effects
from ..inference.draws import Draws, Scheme, subsampling
from ..inference.process import Estimate, Process, Query, estimate
from ..inference.study import Study
from ..runtime import limits
from ..runtime.compiling import pipelined
from ..runtime.random import make_key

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


@dataclass(frozen=True, kw_only=True)
class Question:
    """The arguments that the questions share; `Fit.qte` describes them."""

    gamma: Any = 1
    lam: Any = 1
    alpha: float = 0.05
    method: str = "multiplier"
    draws: int | None = None
    subsample_size: int | float | None = None
    estimator: str = "one_step"
    relaxation: str = "nested"
    seed: int | None = None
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


def start(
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


def answer(
    effect: Callable[..., Value],
    study: Study,
    question: Question,
    asked: tuple[Draws, Query, effects.Options],
) -> Value:
    draws, query, options = asked

    def work() -> Value:
        return effect(draws, study.process(question.estimator), query, options)

    return pipelined(work) if draws.scheme is None else work()


def from_curves(
    effect: Callable[..., Value],
    study: Study,
    question: Question,
    asked: tuple[Draws, Query, effects.Options],
) -> tuple[Value, Process, Estimate]:
    def both(
        draws: Draws, process: Process, query: Query, options: effects.Options
    ) -> tuple[Value, Process, Estimate]:
        fitted = estimate(process, query, options.product)
        return effect(draws, process, fitted, query, options), process, fitted

    return answer(both, study, question, asked)
