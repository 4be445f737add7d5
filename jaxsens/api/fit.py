"""`Fit`: fitted once, asked many times."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks.calibration import calibrate
from ..checks.diagnostics import diagnose
from ..errors import check_sensitivity
from ..estimands import cdf, frontier, mean, quantiles
from ..estimands.question import Question, make_query
from ..inference.study import Study
from ..results.diagnostics import Diagnostics
from ..results.frontier import Frontier
from ..results.tables import Calibration, Effects, Envelopes, Quantiles
from ..results.text import printable
from . import storage

Values = float | Sequence[float] | np.ndarray


def _axis(name: str, values: Values | None, top: float) -> np.ndarray:
    return (
        np.linspace(1, top, 51)
        if values is None
        else np.union1d(check_sensitivity(name, values), 1)
    )


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Data with its nuisances. Get one from `fit`, `from_nuisances` or `load`."""

    _study: Study

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was dropped, imputed or clipped, and where overlap is poor."""
        return self._study.warnings

    @property
    def thresholds(self) -> np.ndarray:
        """The outcome values at which CDFs are evaluated."""
        return self._study.thresholds.copy()

    def __repr__(self) -> str:
        study = self._study
        target = f"{study.rows[1]:,} target rows" if study.sample.has_target else "its own target"
        head = (
            f"Fit of {study.outcome} on {study.treatment}: {study.rows[0]:,} source rows, {target}"
        )
        return "\n".join(map(printable, [head, *(f"Warning: {note}" for note in self.warnings)]))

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
        """Sharp bounds on the mean effect; each limit is one-sided at α/2. See `qte`."""
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, joint=joint,
        )  # fmt: skip
        return mean.ate(self._study, question)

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

    def frontier(
        self,
        tau: Values | str = 0.5,
        *,
        gamma: Values | None = None,
        lam: Values | None = None,
        null: float = 0,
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
            tau: one quantile level, several, or "ate" for the mean effect.
            gamma: the grid, by default 51 values from 1 to 4. It is sorted, and 1 is added.
            lam: likewise, by default from 1 to 3.
            null: the effect that the conclusion rules out.
            band: "studentized", or "uniform" for the paper's band of one width around κ.
            draws: by default 399 multipliers or 199 refits. See `qte` for the rest.
        """
        gamma, lam = _axis("gamma (Γ)", gamma, 4), _axis("lam (lambda, Λ)", lam, 3)
        question = Question(
            gamma=gamma, lam=lam, alpha=alpha, method=method, draws=draws,
            subsample_size=subsample_size, estimator=estimator, relaxation=relaxation,
            seed=seed, band=band,
        )  # fmt: skip
        return frontier.frontier(self._study, question, tau, null)

    def diagnostics(
        self, taus: Values = (0.25, 0.5, 0.75), *, gamma: Values = 1, lam: Values = 1
    ) -> Diagnostics:
        """Overlap, balance and calibration, and the regularity of the quantile bounds asked for."""
        return diagnose(self._study, make_query(taus, gamma, lam, self._study.thresholds.size))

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
            quantile: of the bias over the target, reported in place of its noisy maximum.
        """
        return calibrate(self._study, covariates, quantile)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load` opens. It holds the rows: guard it like the data."""
        storage.write(self._study, path)
