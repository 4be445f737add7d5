"""The result of `Fit.frontier`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import InputError
from .tables import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .tables import Calibration


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Result):
    """Where the interval hull of an effect comes to hold the null value.

    `to_frame()` has a row for each (τ, Γ, Λ): the hull, κ with its joint band, and three
    monotone regions. `broken` is the estimate; at the stated confidence the true region
    holds `inner` and lies within `outer`. For the mean effect, τ is NaN.
    """

    _breakdown: pd.DataFrame
    _curves: pd.DataFrame

    def breakdown(self) -> pd.DataFrame:
        """The least bias that breaks the conclusion, with its lower confidence limit.

        `along` is "gamma" (at Λ = 1), "lam" (at Γ = 1) or "product" (the tipping point,
        the least ΓΛ). The estimate is NaN if nothing on the grid breaks it.
        """
        return self._breakdown.copy()

    def curves(self) -> pd.DataFrame:
        """The interpolated edges of the regions: `curve` is "estimate", "inner" or "outer"."""
        return self._curves.copy()

    def _shown(self) -> pd.DataFrame:
        return self._breakdown.drop(columns=["tau"] * bool(self._breakdown.tau.isna().all()))

    def plot(
        self,
        ax: "Axes | None" = None,
        tau: float | None = None,
        calibration: "Calibration | None" = None,
    ) -> "Axes":
        """Draw the regions for `tau` (by default the first), and any covariate benchmarks."""
        from .plots import effects as plots

        taus = self._frame.tau.unique()
        if tau is not None and tau not in taus:
            raise InputError(f"This frontier has no tau = {tau}; it has {taus.tolist()}.")
        parts = self._frame, self._curves, self._breakdown
        frame, curves, breakdown = (p[p.tau.isin([taus[0] if tau is None else tau])] for p in parts)
        return plots.frontier(
            ax, frame, curves, breakdown, None if calibration is None else calibration.to_frame()
        )
