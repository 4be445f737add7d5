"""The results that are one table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..data.labels import Labels
from .text import UNRELIABLE, notebook_html, printable, table_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A table that cannot change, and prints with its title and warnings.

    Attributes:
        warnings: the most serious first.
        sharp: false if the fitted CDFs are clearly wrong, which leaves its bounds valid but wide.
    """

    _frame: pd.DataFrame
    _title: str
    _labels: Labels
    warnings: tuple[str, ...]
    _reasons: tuple[str, ...]
    sharp: bool

    @property
    def reliable(self) -> bool:
        """Whether the data support its limits; if not, `warnings` starts with the reasons."""
        return not self._reasons

    def to_frame(self) -> pd.DataFrame:
        """The numbers, as a new tidy frame."""
        return self._frame.copy()

    def _shown(self) -> pd.DataFrame:
        return self._frame

    def _marked(self, ax: "Axes") -> "Axes":
        from .plots.style import mark_unreliable

        return ax if self.reliable else mark_unreliable(ax)

    def __repr__(self) -> str:
        notes = [f"Warning: {printable(warning)}" for warning in self.warnings]
        head = [printable(self._title), *[UNRELIABLE] * (not self.reliable)]
        return "\n".join([*head, table_text(self._shown()), *notes])

    def _repr_html_(self) -> str:
        return notebook_html(self._title, self._shown(), self.reliable, self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Result):
    """Bounds on quantile effects, the mean effect or a risk's, with confidence limits."""

    _effect: str
    _outcome: str

    @property
    def _no_effect(self) -> float:
        return float(self._effect.endswith("ratio"))

    def plot(self, ax: "Axes | None" = None, x: str | None = None) -> "Axes":
        """Draw the bounds and limits against `x`: "tau", "gamma" or "lam".

        By default it is the one with the most values.
        """
        from .plots import effects

        return self._marked(effects.effects(ax, self._frame, self._outcome, x, self._effect))


class Arms(Result):
    """Bounds on each arm's mean, with confidence limits."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each arm's bounds and limits against Γ, or Λ if it has more values."""
        from .plots import effects

        return self._marked(effects.means(ax, self._frame, self._labels))


class Quantiles(Result):
    """Each arm's lower and upper quantile bound, each with a two-sided interval."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each arm's bounds and outer limits over τ."""
        from .plots import effects

        return self._marked(effects.quantiles(ax, self._frame, self._labels))


class Envelopes(Result):
    """Bounds on each arm's CDF in the target, with a band outside them."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the envelopes and bands."""
        from .plots import effects

        return self._marked(effects.envelopes(ax, self._frame, self._labels))


@dataclass(frozen=True, eq=False, repr=False)
class Survival(Result):
    """Bounds on each arm's survival in the target, with a band outside them."""

    _at_risk: pd.DataFrame
    _competing: bool = False

    def at_risk(self) -> pd.DataFrame:
        """How many of the study were at risk in each arm, at a few round times."""
        return self._at_risk.copy()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves as steps, with the numbers at risk below."""
        from .plots import effects

        return self._marked(
            effects.survival(ax, self._frame, self._labels, self._at_risk, self._competing)
        )


class Calibration(Result):
    """For each covariate or group, a high quantile of the bias from leaving it out."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the benchmarks in the (Γ, Λ) plane; `Frontier.plot` can show them too."""
        from .plots import plane

        return self._marked(plane.benchmarks(ax, self._titled()))

    def _titled(self) -> pd.DataFrame:
        names = [" + ".join(map(self._labels.title, n.split(" + "))) for n in self._frame.covariate]
        return self._frame.assign(covariate=names)


class Shift(Result):
    """At each Γ, the least Λ that agrees with the target's untreated outcomes, and its limit."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw it in the (Γ, Λ) plane; `Frontier.plot` can show it too."""
        from .plots import plane

        return self._marked(plane.shift(ax, self._frame))
