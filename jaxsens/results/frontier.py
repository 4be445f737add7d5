"""The result of `Fit.frontier`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError
from .tables import Result
from .text import effect_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .tables import Calibration, Shift


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Result):
    """Where the interval hull of an effect comes to hold the null value.

    `to_frame()` has a row for each (τ, Γ, Λ): the hull, κ with its joint band, and three
    monotone regions. `broken` is the estimate; at the stated confidence the true region
    holds `inner` and lies within `outer`. For a mean or a risk, τ is NaN.
    """

    _breakdown: pd.DataFrame
    _curves: pd.DataFrame
    _effect: str
    _outcome: str
    _null: float

    def breakdown(self) -> pd.DataFrame:
        """The least bias that breaks the conclusion, with its lower confidence limit.

        `along` is "gamma" (at Λ = 1), "lam" (at Γ = 1) or "product" (the tipping point,
        the least ΓΛ). They do not depend on the grid. The estimate is NaN if no bias
        up to 1000 breaks it.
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
        shift: "Shift | None" = None,
    ) -> "Axes":
        """Draw the regions for `tau` (by default the first), with any benchmarks and least Λ."""
        from .plots import plane

        taus = self._frame.tau.unique()
        if tau is not None and tau not in taus:
            raise InputError(f"This frontier has no tau = {tau}; it has {taus.tolist()}.")
        parts = self._frame, self._curves, self._breakdown
        frame, curves, breakdown = (
            p[
                np.isclose(
                    p.tau.astype(float), taus[0] if tau is None else tau, 0, 0, equal_nan=True
                )
            ]
            for p in parts
        )
        subject = effect_name(self._effect, self._outcome, breakdown.tau.iloc[0])
        drawn = plane.Regions(frame, curves, breakdown, subject, self.reliable)
        marks = calibration and calibration._titled(), shift and shift.to_frame()
        return self._marked(plane.frontier(ax, drawn, *marks))
