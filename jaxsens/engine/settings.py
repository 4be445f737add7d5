"""The arguments of `fit` that concern the fitting, checked once."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..data.thresholds import check_thresholds
from ..errors import InputError, check_choice, check_count, check_number, check_seed
from ..nuisance.crossfit import Plan
from ..nuisance.plans import make_plan
from ..runtime import limits
from ..runtime.arrays import known
from .weights.populations import MAX_RATIO, MIN_PROPENSITY, POPULATIONS


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`fit` describes the fields."""

    learner: Any = field(default="auto", compare=False)  # It may be a dict; `plan` can be hashed.
    folds: int = 5
    repeats: int = 1
    thresholds: Any = 181
    support: Any = None
    horizon: float | None = None
    population: str = "all"
    balance: bool = True
    min_propensity: float = MIN_PROPENSITY
    max_ratio: float = MAX_RATIO
    seed: int = 0

    def __post_init__(self) -> None:
        _ = self.plan
        object.__setattr__(self, "seed", check_seed(self.seed))
        check_choice("population", self.population, POPULATIONS)
        if not isinstance(self.balance, bool | np.bool_):
            raise InputError(f"balance must be True or False; got {self.balance!r}.")
        if not 0 < check_number("min_propensity", self.min_propensity) < 0.5:
            raise InputError(
                f"min_propensity must lie strictly between 0 and 0.5; got {self.min_propensity}."
            )
        if check_number("max_ratio", self.max_ratio) < 1:
            raise InputError(f"max_ratio must be at least 1; got {self.max_ratio}.")
        if np.ndim(self.thresholds):
            if known(self.thresholds, None) is not None:
                object.__setattr__(self, "thresholds", check_thresholds(self.thresholds))
        else:
            check_count("thresholds", self.thresholds, 2, limits.MAX_THRESHOLDS)

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.learner, self.folds, self.repeats)
