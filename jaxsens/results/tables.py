"""The results of `Fit.qte`, `.ate`, `.quantiles` and `.cdf`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from .text import printable, table_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A table that cannot change, and prints with its title and warnings."""

    _frame: pd.DataFrame
    _title: str
    _outcome: str
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """The numbers, as a new tidy frame."""
        return self._frame.copy()

    def _shown(self) -> pd.DataFrame:
        return self._frame

    def __repr__(self) -> str:
        notes = [f"Warning: {printable(warning)}" for warning in self.warnings]
        return "\n".join([printable(self._title), table_text(self._shown()), *notes])


class Effects(Result):
    """Bounds on quantile effects or on the mean effect, with confidence limits."""

    def plot(self, ax: "Axes | None" = None, x: str | None = None) -> "Axes":
        """Draw the bounds and limits against `x`: "tau", "gamma" or "lam".

        By default it is the one with the most values.
        """
        from .plots import effects as plots

        return plots.effects(ax, self._frame, self._outcome, x)


class Quantiles(Result):
    """Each arm's lower and upper quantile bound, each with a two-sided interval."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each arm's bounds and outer limits over τ."""
        from .plots import effects as plots

        return plots.quantiles(ax, self._frame, self._outcome)


class Envelopes(Result):
    """Bounds on each arm's CDF in the target, with a band outside them."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the envelopes and bands."""
        from .plots import effects as plots

        return plots.envelopes(ax, self._frame, self._outcome)


class Calibration(Result):
    """For each covariate or group, a high quantile of the bias from leaving it out."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the benchmarks in the (Γ, Λ) plane; `Frontier.plot` can show them too."""
        from .plots import effects as plots

        return plots.benchmarks(ax, self._frame)
