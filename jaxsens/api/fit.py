"""`Fit`: fitted once, asked many times."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..checks import narrowing
from ..checks.calibration import calibrate
from ..checks.diagnostics import diagnose
from ..checks.reliability import verdict
from ..engine.model import Model
from ..engine.study import Study
from ..errors import AnalysisWarning
from ..estimands import cdf, frontier, mean, quantiles, risk, shift, survival
from ..estimands.question import Question
from ..results.diagnostics import Diagnostics
from ..results.frontier import Frontier
from ..results.tables import Arms, Calibration, Effects, Envelopes, Quantiles, Shift, Survival
from ..results.text import UNRELIABLE, notebook_html, printable
from ..runtime import limits
from ..runtime.threads import computing
from . import storage
from .description import describe

Values = float | Sequence[float] | np.ndarray


def announce(fit: "Fit", known: tuple[str, ...] = (), depth: int = 3) -> "Fit":
    """Issue the fit's warnings, except those already `known`."""
    for note in fit.warnings:
        if note not in known:
            warnings.warn(note, AnalysisWarning, stacklevel=depth)
    return fit


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Data with its nuisances. Get one from `fit`, `from_nuisances` or `load`."""

    _study: Study

    @property
    @computing()
    def warnings(self) -> tuple[str, ...]:
        """Any reasons not to trust the results; then what was clipped, dropped or imputed."""
        reasons, notes = verdict(self._study)
        return tuple(dict.fromkeys((*reasons, *notes, *self._study.notes)))

    @property
    @computing()
    def reliable(self) -> bool:
        """Whether the data support confidence limits. Each result has its own verdict too."""
        return not verdict(self._study).reasons

    @property
    @computing()
    def model(self) -> Model:
        """This fit as a pytree of NumPy arrays, for the functions of `jaxsens.engine`."""
        size, fix = math.prod(self._study.nuisances.cdf.shape[1:]), "Ask the Fit itself."
        limits.check_size("A Model's rows × thresholds", size, limits.MAX_CDF_VALUES, fix)
        return Model.of(self._study)

    @property
    def thresholds(self) -> np.ndarray:
        """The outcome values at which CDFs are evaluated."""
        return self._study.thresholds.copy()

    @property
    def horizon(self) -> float | None:
        """For censored times, the last one that results reach."""
        return self._study.horizon

    @property
    @computing()
    def kept(self) -> np.ndarray:
        """Which rows of the target's table (or else the study's) the results are about."""
        return narrowing.kept(self._study)

    def __repr__(self) -> str:
        head, facts = describe(self._study)
        verdict = "Reliable: the data support confidence limits." if self.reliable else UNRELIABLE
        lines = [head, *(f"  {name}: {text}" for name, text in facts.items()), verdict]
        return "\n".join(map(printable, [*lines, *(f"Warning: {w}" for w in self.warnings)]))

    def _repr_html_(self) -> str:
        head, facts = describe(self._study)
        facts["reliable"] = "yes" if self.reliable else "no"
        return notebook_html(head, pd.DataFrame([facts]), self.reliable, self.warnings)

    def __getstate__(self) -> dict[str, Study]:
        # What has been worked out and kept would double a pickle's size.
        return {"_study": replace(self._study)}

    def subgroup(self, conditions: Mapping[str, Any]) -> "Fit":
        """The same fit, asked about part of the population. Nothing is refitted.

        Args:
            conditions: for each of some covariates, a value, a list of values, or a tuple
                (low, high) for low ≤ value < high, where None is no limit.
        """
        with computing():
            return announce(Fit(narrowing.subgroup(self._study, conditions)), self.warnings)

    def trim(self) -> "Fit":
        """The same fit, asked about the part of the population that the study covers.

        `kept` marks those rows, and `diagnostics().left_out()` shows how the others differ.
        """
        with computing():
            return announce(Fit(narrowing.trim(self._study)), self.warnings)

    @computing()
    def qte(
        self,
        taus: Values = (0.25, 0.5, 0.75),
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        band: str = "studentized",
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Effects:
        """Sharp bounds on quantile effects, and limits that hold their interval hull.

        Args:
            taus: quantile levels. The limits hold for all of them at once.
            gamma: Γ, a number or a list: the bound on hidden confounding, as an odds ratio.
            lam: Λ, likewise: the bound on outcome shift, as a likelihood ratio. Lists are crossed.
            alpha: one less the confidence level.
            band: "studentized"; "uniform", the paper's; or "wald", which holds one τ at a
                time and needs a density.
            joint: make the limits hold at all (Γ, Λ) at once.
            method: "multiplier"; or "subsample" or "bootstrap", which refit in each draw.
            draws: by default 999 multipliers or 199 refits, and more for a small `alpha`.
            subsample_size: m in rows (or clusters) of both samples together, or an exponent
                below 1; by default m = n^0.6.
            estimator: "one_step", or the ablations "plug_in" and "no_propensity".
            relaxation: "nested", or the looser "product".
            seed: for the draws; by default the fit's.
        """
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, band=band, joint=joint,
        )  # fmt: skip
        return quantiles.qte(self._study, question, taus)

    @computing()
    def ate(
        self,
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Effects:
        """Sharp bounds on the mean effect; each limit is one-sided at α/2. See `qte`.

        For censored times it is the effect on the mean, restricted to the horizon.
        """
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, joint=joint,
        )  # fmt: skip
        return mean.ate(self._study, question)

    @computing()
    def means(
        self,
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Arms:
        """Sharp bounds on each arm's mean, which for a 0/1 outcome is its risk. See `ate`."""
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, joint=joint,
        )  # fmt: skip
        return mean.means(self._study, question)

    @computing()
    def risk(
        self,
        at: float | None = None,
        scale: str = "difference",
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Effects:
        """Sharp bounds on the effect on a risk. See `qte` for the other arguments.

        Args:
            at: the risk is P(outcome ≤ at). By default it is that of the event by the horizon,
                or of a binary outcome's higher value.
            scale: "difference", "ratio" or "odds".
        """
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, joint=joint,
        )  # fmt: skip
        return risk.risk(self._study, question, at, scale)

    @computing()
    def survival(
        self,
        times: Values | None = None,
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Survival:
        """Bounds on each arm's survival, with a band that holds in both arms at all the times.

        By default the times are the thresholds. See `qte` for the other arguments.
        """
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, joint=joint,
        )  # fmt: skip
        return survival.survival(self._study, question, times)

    @computing()
    def quantiles(
        self,
        taus: Values = (0.25, 0.5, 0.75),
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        band: str = "studentized",
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Quantiles:
        """Each arm's two quantile bounds, with simultaneous two-sided intervals. See `qte`."""
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, band=band, joint=joint,
        )  # fmt: skip
        return quantiles.quantiles(self._study, question, taus)

    @computing()
    def cdf(
        self,
        *,
        gamma: Values = 1,
        lam: Values = 1,
        alpha: float = 0.05,
        band: str = "studentized",
        joint: bool = False,
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Envelopes:
        """Bounds on each arm's CDF, with a band that holds at all thresholds. See `qte`."""
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, band=band, joint=joint,
        )  # fmt: skip
        return cdf.cdf(self._study, question)

    @computing()
    def frontier(
        self,
        tau: Values | str = 0.5,
        *,
        gamma: Values | None = None,
        lam: Values | None = None,
        null: float = 0,
        at: float | None = None,
        scale: str = "difference",
        alpha: float = 0.05,
        band: str = "studentized",
        method: str = "multiplier",
        draws: int | None = None,
        subsample_size: int | float | None = None,
        estimator: str = "one_step",
        relaxation: str = "nested",
        seed: int | None = None,
    ) -> Frontier:
        """The (Γ, Λ) at which the interval hull holds `null`, with joint confidence sets.

        Args:
            tau: one quantile level, several, "ate" for the mean effect, or "risk".
            gamma: the grid, which is sorted, and 1 is added. By default it has 51 values and
                ends a little past the frontier. Breakdown values do not depend on it.
            lam: likewise.
            null: the effect that the conclusion rules out; for a ratio, 1 by default.
            at: with "risk", as in `risk`; so is `scale`.
            band: "studentized", or "uniform" for the paper's band of one width around κ.
            draws: by default 399 multipliers or 199 refits. See `qte` for the rest.
        """
        question = Question(
            alpha=alpha, band=band, method=method, draws=draws, subsample_size=subsample_size,
            estimator=estimator, relaxation=relaxation, seed=seed,
        )  # fmt: skip
        conclusion = frontier.Conclusion(
            tau=tau, gamma=gamma, lam=lam, null=null, at=at, scale=scale
        )
        return frontier.frontier(self._study, question, conclusion)

    @computing()
    def least_shift(
        self,
        *,
        gamma: Values = 1,
        alpha: float = 0.05,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Shift:
        """The least Λ that agrees with the target's untreated outcomes, at each Γ.

        It needs `target_outcome`. The true Λ may be larger, above all in the treated arm.
        """
        return shift.least_shift(
            self._study, Question(gamma=gamma, alpha=alpha, draws=draws, seed=seed)
        )

    @computing()
    def diagnostics(
        self, taus: Values = (0.25, 0.5, 0.75), *, gamma: Values = 1, lam: Values = 1
    ) -> Diagnostics:
        """Overlap, balance and calibration, and the regularity of the quantile bounds asked for."""
        return diagnose(
            self._study, Question(gamma=gamma, lam=lam).query(taus, self._study.thresholds.size, 0)
        )

    @computing()
    def calibrate(
        self,
        covariates: Sequence[Any] | Mapping[str, Any] | str | None = None,
        *,
        quantile: float = 0.95,
    ) -> Calibration:
        """The Γ and Λ that leaving out observed covariates would have needed.

        Args:
            covariates: names, lists of names that go together, or a dict of named groups;
                by default each covariate alone.
            quantile: the share of all that bias which lies at or below the benchmark.
        """
        return calibrate(self._study, covariates, quantile)

    @computing()
    def report(
        self,
        folder: str | os.PathLike[str],
        *,
        tau: Values = (0.25, 0.5, 0.75),
        gamma: Values = 1,
        lam: Values = 1,
        labels: Mapping[str, str] | None = None,
        units: str | None = None,
        figures: Sequence[str] | str = "png",
        **flags: Any,
    ) -> Path:
        """Write what `jaxsens analyze --out` does, and give the path of the page.

        Args:
            labels: your words for columns and values, as in `fit`; so are `units`.
            figures: any of "png", "svg" and "pdf".
            flags: any flag of the command's Question and Frontier groups, or `by`, with
                underscores: `ate=True`, `risk="ratio"`, `frontier_tau="ate"`, `alpha=0.1`.
        """
        from ..report import in_python

        named = {"tau": tau, "gamma": gamma, "lam": lam, "labels": labels, "units": units}
        return in_python.write(self._study, Path(folder), named | {"figures": figures} | flags)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` opens. It holds the rows: guard it like the data."""
        storage.write(self._study, path)
