"""What a sweep is made of."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .. import errors
from ..data.thresholds import check_thresholds
from ..engine.limits.contrasts import SCALES
from ..engine.options import BANDS, METHODS, Options
from ..engine.weights.populations import ESTIMATORS, POPULATIONS
from ..errors import InputError, check_choice, check_count
from ..estimands.question import Question
from ..nuisance.crossfit import Plan
from ..nuisance.plans import make_plan, uses_cells
from ..runtime import limits
from .grid import Point, check_grid

ESTIMANDS = ("qte", "ate", "risk", "survival")
_SCORES = 12  # About how many a replication keeps for each pair.


class Data(NamedTuple):
    """One draw of both samples. For any other kind of data, return an `engine.Data`.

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
        sample: a function `(key, n_source, n_target) -> Data`. If JAX cannot trace it, the
            sweep runs on the host.
        truth: a function `(x, thresholds) -> Truth`, or None. Both take a grid's names too.
        thresholds: where the methods evaluate CDFs. The first and last count as the outcome's
            declared support, so they must enclose it; for censored times the last is the horizon.
        true_pair: the (Γ, Λ) of the target's real law, which puts the treated arm on its
            lower envelope and the control arm on its upper one.
        population: the target's covariates and their weights; by default 50,000 draws.
        oracle_points: how many even points over the support locate the true quantiles.
        cells: how many values the covariate takes, for the `cells` learner.
        among: whom effects are about, as `fit`'s `population`: "all", "treated" or "control".
    """

    name: str
    sample: Callable[..., Any]
    truth: Callable[..., Truth] | None
    thresholds: Any
    true_pair: tuple[float, float] = (1.0, 1.0)
    population: tuple[Any, Any] | None = None
    oracle_points: int = 401
    cells: int | None = None
    among: str = "all"

    def __post_init__(self) -> None:
        object.__setattr__(self, "thresholds", check_thresholds(self.thresholds))
        _check_pairs("true_pair", [self.true_pair])
        check_count("oracle_points", self.oracle_points, 2, 100_000)
        check_choice("among", self.among, POPULATIONS)

    @classmethod
    def from_fit(cls, fit: Any) -> "Design":
        """New studies like this one: its covariates, and its fitted assignment and outcomes.

        Its fitted models are then the truth, with no hidden confounding and no outcome shift.
        """
        from .resembling import resembling

        return resembling(fit._study)


@dataclass(frozen=True, eq=False)
class Method:
    """One way to analyse each replication; the arguments are those of `fit` and `Fit.qte`.

    Args:
        assume: a (Γ, Λ) to use whatever the sweep's pair is; (1, 1) gives a point estimator.
        balance: by default True, except in a folder that release 0.1 began without it.
        analysis: your own estimator, `(key, data, gamma, lam) -> (lower, upper, ci_lower,
            ci_upper)`, in place of all the above but `assume`.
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
    analysis: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        check_choice("band", self.band, BANDS)
        check_choice("method", self.method, METHODS[: 1 if self.band == "wald" else None])
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_count("draws", self.draws, 1, limits.MAX_DRAWS)
        if self.assume is not None:
            _check_pairs("assume", [self.assume])
        if self.analysis is not None and not callable(self.analysis):
            raise InputError("analysis must be a function of (key, data, gamma, lam).")
        self._plan()

    def _plan(self) -> Plan:
        return make_plan(self.learner, self.folds)

    def _options(self, alpha: float) -> Options:
        size = self.subsample_size if self.method == "subsample" else None
        return Options(
            alpha=alpha, band=self.band, method=self.method, draws=self.draws,
            subsample_size=size, estimator=self.estimator,
        )  # fmt: skip


def _check_pairs(name: str, pairs: Any) -> None:
    if np.ndim(pairs) != 2 or np.shape(pairs)[1] != 2:
        raise InputError(f"{name} must be given as (gamma, lam) pairs; got {pairs!r}.")
    errors.check_sensitivity(name, np.ravel(pairs))


@dataclass(frozen=True, eq=False)
class Sweep:
    """Every method on every size, grid point and pair.

    Args:
        sizes: (n_source, n_target) pairs.
        pairs: (Γ, Λ) pairs.
        frontier: increasing Γ and Λ grids from 1, to score the median's frontier too.
        diagnostics: also compare the fitted nuisances with the true ones.
        precision: "float32" halves the memory, and suits GPUs with slow float64.
        estimand: "qte" at `taus`, "ate", "risk" at `at` on `scale`, or "survival" at `times`.
        grid: values for some of the design's parameters, by name. They are crossed.
        null: what `power` is against; by default no effect.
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
    estimand: str = "qte"
    grid: Mapping[str, Sequence[Any]] | None = None
    at: float | None = None
    scale: str = "difference"
    times: Sequence[float] | None = None
    null: float | None = None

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
            if method.analysis is None and (method.draws + 1) * self.alpha < 1 - 1e-9:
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
        self._check_question()
        object.__setattr__(self, "grid", check_grid(self.grid, self.design))
        self._check_size()

    def _check_question(self) -> None:
        check_choice("estimand", self.estimand, ESTIMANDS)
        check_choice("scale", self.scale, SCALES)
        if self.estimand != "risk" and (self.at is not None or self.scale != "difference"):
            raise InputError("at and scale describe a risk. Set estimand='risk'.")
        if self.estimand != "survival" and self.times is not None:
            raise InputError("times are those of a survival curve. Set estimand='survival'.")
        if self.estimand != "qte" and (self.frontier is not None or self.diagnostics):
            raise InputError("frontier and diagnostics are scored for estimand='qte' alone.")
        if self.design.truth is None and (self.frontier is not None or self.diagnostics):
            raise InputError("frontier and diagnostics need the design's truth.")
        cuts = self.design.thresholds
        if self.estimand == "survival":
            times = np.linspace(cuts[0], cuts[-1], 5)[1:] if self.times is None else self.times
            times = tuple(errors.check_number("each time", time) for time in np.ravel(times))
            object.__setattr__(self, "times", times)
        for value in self.times or (
            [] if self.at is None else [errors.check_number("at", self.at)]
        ):
            if not cuts[0] <= value <= cuts[-1]:
                raise InputError(f"{value:g} lies outside the design's thresholds. Widen those.")
        if self.null is not None:
            errors.check_number("null", self.null)

    def _check_size(self) -> None:
        points = math.prod(map(len, (self.grid or {}).values()))
        fix = "Use fewer values, or split it into several sweeps."
        limits.check_size("The grid's number of points", points, limits.MAX_GRID_POINTS, fix)
        count = points * len(self.sizes) * len(self.methods) * self.replications
        kept = count * len(self.pairs) * (4 * self._items + _SCORES)
        what = f"The sweep has {count:,} analyses, and the numbers that it would keep"
        limits.check_size(what, kept, limits.MAX_SWEEP_VALUES, "Use fewer replications or points.")
        values = max(map(sum, self.sizes)) * self.design.thresholds.size
        limits.check_size(
            "Rows × thresholds", values, limits.MAX_CDF_VALUES, "Use fewer of either."
        )

    @property
    def _items(self) -> int:
        """How many quantities each analysis bounds."""
        return {"qte": np.size(self.taus), "survival": 2 * len(self.times or ())}.get(
            self.estimand, 1
        )

    @property
    def _points(self) -> list[Point]:
        grid = self.grid or {}
        return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
