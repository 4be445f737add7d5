"""How a question's limits are made, checked once, and the way to their draws."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import errors
from ..errors import InputError, check_choice
from ..runtime import limits
from ..runtime.random import Key
from .limits.draws import Draws
from .limits.refits import Refits
from .limits.resample import Scheme, subsampling
from .process.curves import Query
from .process.rows import Process
from .study import Study
from .weights.populations import ESTIMATORS

METHODS = ("multiplier", "subsample", "bootstrap")
BANDS = ("studentized", "uniform", "wald")
USUAL_DRAWS, FRONTIER_DRAWS, _REFIT_DRAWS = 999, 399, 199


@dataclass(frozen=True, kw_only=True)
class Options:
    """`Fit.qte` describes the fields."""

    alpha: float = 0.05
    band: str = "studentized"
    joint: bool = False
    method: str = "multiplier"
    draws: int | None = None
    subsample_size: int | float | None = None
    estimator: str = "one_step"
    relaxation: str = "nested"

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", errors.check_share("alpha", self.alpha))
        check_choice("band", self.band, BANDS)
        check_choice("method", self.method, METHODS)
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_choice("relaxation", self.relaxation, ("nested", "product"))
        if self.band == "wald" and self.method != "multiplier":
            raise InputError(
                "band='wald' does not resample. Leave out method, or choose another band."
            )
        if self.subsample_size is not None and self.method != "subsample":
            raise InputError("subsample_size needs method='subsample'.")

    def draw_count(self, usual: int) -> int:
        least = math.ceil(1 / self.alpha - 1 - 1e-9)
        usual = usual if self.method == "multiplier" else _REFIT_DRAWS
        count = max(usual, 5 * least) if self.draws is None else self.draws
        return errors.check_count(
            f"draws, at alpha = {self.alpha:g},", count, max(least, 1), limits.MAX_DRAWS
        )

    def ask(self, key: Key, study: Study, query: Query, usual_draws: int) -> "Asked":
        product, refits = self.relaxation == "product", None
        if self.method != "multiplier":
            plan, scheme = study.needs_plan(f"method={self.method!r}"), Scheme()
            if self.method == "subsample":
                scheme = subsampling(study.sample, self.subsample_size, study.widest)
            refits = Refits(scheme, study.sample, plan, study.recipe(self.estimator, product))
        draws = Draws(key, self.draw_count(usual_draws), refits)
        return Asked(draws, study.process(self.estimator, product), query, self)


class Asked(NamedTuple):
    draws: Draws
    process: Process
    query: Query
    options: Options
