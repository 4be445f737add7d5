"""What a sweep is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import errors
from ..data.thresholds import check_thresholds
from ..engine.options import BANDS, METHODS
from ..engine.weights.populations import ESTIMATORS
from ..errors import InputError, check_choice, check_count
from ..estimands.question import Question
from ..nuisance.crossfit import Plan
from ..nuisance.plans import make_plan, uses_cells
from ..runtime import limits


class Data(NamedTuple):
    """One draw of both samples. Give the covariates scales near 1: they are not encoded.

    Attributes:
        x: [n_source, d]; for `cells`, one column of whole numbers from 0.
        treatment: [n_source], 0 or 1.
        outcome: [n_source].
        target_x: [n_target, d].
    """

    x: Any
    treatment: Any
    outcome: Any
    target_x: Any


class Truth(NamedTuple):
    """The true nuisances at n rows of covariates.

    Attributes:
        cdf: [2, n, Y].
        propensity: [n], P(A = 1 | X).
        density_ratio: [n]; only a sweep's `diagnostics` need it.
    """

    cdf: Any
    propensity: Any
    density_ratio: Any = None


@dataclass(frozen=True, eq=False)
class Design:
    """A data-generating process.

    Args:
        sample: a JAX function `(key, n_source, n_target) -> Data`.
        truth: a JAX function `(x, thresholds) -> Truth`.
        thresholds: where the methods evaluate CDFs. The first and last count as the
            outcome's declared support, so they must enclose it.
        true_pair: the (Γ, Λ) of the target's real law, which puts the treated arm on its
            lower envelope and the control arm on its upper one.
        population: the target's covariates and their weights; by default 50,000 draws.
        oracle_points: how many even points over the support locate the true quantiles.
        cells: how many values the covariate takes, for the `cells` learner.
    """

    name: str
    sample: Callable[[Any, int, int], Data]
    truth: Callable[[Any, Any], Truth]
    thresholds: Any
    true_pair: tuple[float, float] = (1.0, 1.0)
    population: tuple[Any, Any] | None = None
    oracle_points: int = 401
    cells: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "thresholds", check_thresholds(self.thresholds))
        _check_pairs("true_pair", [self.true_pair])
        check_count("oracle_points", self.oracle_points, 2, 100_000)


@dataclass(frozen=True, eq=False)
class Method:
    """One way to analyse each replication; the arguments are those of `fit` and `Fit.qte`.

    Args:
        assume: a (Γ, Λ) to use whatever the sweep's pair is; (1, 1) gives a point estimator.
        balance: by default True, except in a folder that release 0.1 began without it.
    """

    name: str = "default"
    learner: Any = "linear"
    folds: int = 5
    band: str = "studentized"
    method: str = "multiplier"
    draws: int = 399
    subsample_size: int | float | None = None
    estimator: str = "one_step"
    assume: tuple[float, float] | None = None
    balance: bool | None = None

    def __post_init__(self) -> None:
        check_choice("band", self.band, BANDS)
        check_choice("method", self.method, METHODS[: 1 if self.band == "wald" else None])
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_count("draws", self.draws, 1, limits.MAX_DRAWS)
        if self.assume is not None:
            _check_pairs("assume", [self.assume])
        if not self._plan().on_device:
            raise InputError(
                "Sweeps run on the device, so their learners must be built in or Flax modules."
            )

    def _plan(self) -> Plan:
        return make_plan(self.learner, self.folds)


def _check_pairs(name: str, pairs: Any) -> None:
    if np.ndim(pairs) != 2 or np.shape(pairs)[1] != 2:
        raise InputError(f"{name} must be given as (gamma, lam) pairs; got {pairs!r}.")
    errors.check_sensitivity(name, np.ravel(pairs))


@dataclass(frozen=True, eq=False)
class Sweep:
    """Every method on every size and pair.

    Args:
        sizes: (n_source, n_target) pairs.
        pairs: (Γ, Λ) pairs.
        frontier: increasing Γ and Λ grids from 1, to score the median's frontier too.
        diagnostics: also compare the fitted nuisances with the true ones.
        precision: "float32" halves the memory, and suits GPUs with slow float64.
    """

    design: Design
    sizes: Sequence[tuple[int, int]]
    pairs: Sequence[tuple[float, float]] = ((1.0, 1.0),)
    methods: Sequence[Method] = (Method(),)
    taus: Sequence[float] = (0.25, 0.5, 0.75)
    alpha: float = 0.05
    replications: int = 100
    seed: int = 0
    frontier: tuple[Any, Any] | None = None
    diagnostics: bool = False
    precision: str = "float64"

    def __post_init__(self) -> None:
        if np.ndim(self.sizes) != 2 or np.shape(self.sizes)[1] != 2:
            raise InputError(
                f"sizes must be a list of (n_source, n_target) pairs; got {self.sizes!r}."
            )
        sizes = tuple(
            tuple(check_count("each size", n, 10, 10**8) for n in size) for size in self.sizes
        )
        object.__setattr__(self, "sizes", tuple(dict.fromkeys(sizes)))
        _check_pairs("pairs", self.pairs)
        Question(alpha=self.alpha).query(self.taus, self.design.thresholds.size)
        check_choice("precision", self.precision, ("float64", "float32"))
        check_count("replications", self.replications, 1, 10**7)
        errors.check_seed(self.seed)
        if len({method.name for method in self.methods}) != len(self.methods) or not self.methods:
            raise InputError("Give at least one method, and a different name to each.")
        for method in self.methods:
            if (method.draws + 1) * self.alpha < 1 - 1e-9:
                raise InputError(
                    f"Method {method.name!r} has too few draws for alpha = {self.alpha}."
                )
            if uses_cells(method._plan()) and self.design.cells is None:
                raise InputError(
                    f"Method {method.name!r} uses 'cells', so the design must set cells=."
                )
        if self.frontier is not None:
            gammas, lams = self.frontier
            grids = Question(gamma=gammas, lam=lams).query(0.5, self.design.thresholds.size, 0)[1:3]
            if any(axis.size < 2 or axis[0] != 1 or (np.diff(axis) <= 0).any() for axis in grids):
                raise InputError("Both frontier grids must start at 1 and increase.")
            object.__setattr__(self, "frontier", grids)
