"""The result of `Fit.diagnostics`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import check_choice
from .tables import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Result):
    """`to_frame()` has one `value` for each `metric`; the other methods give the details."""

    _tables: dict[str, pd.DataFrame]

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences: treated less control, and target less source."""
        return self._tables["balance"].copy()

    def overlap(self) -> pd.DataFrame:
        """Histograms of the propensity by arm, and of the density ratio by sample."""
        return self._tables["overlap"].copy()

    def cdf_calibration(self) -> pd.DataFrame:
        """Held-out CDF predictions in ten bins, against how often the event happened."""
        return self._tables["cdf_calibration"].copy()

    def stages(self) -> pd.DataFrame:
        """For each nuisance, the held-out loss after each stage of `auto` or `mlp`.

        It is the log loss of a probability, the Brier score of the CDF, and half the deviance
        of a hazard. `found` names the terms that most folds chose.
        """
        return self._tables["stages"].copy()

    def regularity(self) -> pd.DataFrame:
        """At each quantile bound: the atom there, and the rows near an envelope's switch."""
        return self._tables["regularity"].copy()

    def columns(self) -> pd.DataFrame:
        """How each column of each table was read."""
        return self._tables["columns"].copy()

    def left_out(self) -> pd.DataFrame:
        """After `trim` or `subgroup`: covariate means among those kept and those left out."""
        return self._tables["left_out"].copy()

    def plot(self, ax: "Axes | None" = None, kind: str = "overlap") -> "Axes":
        """Draw "overlap", "propensity", "balance" or "cdf_calibration".

        "overlap" shows the density ratio, or the propensity if there is no target.
        """
        from .plots import checks

        check_choice("kind", kind, ("overlap", "propensity", "balance", "cdf_calibration"))
        if kind == "balance":
            return checks.balance(ax, self._titled_balance())
        if kind == "cdf_calibration":
            return checks.cdf_calibration(ax, self._tables[kind], self._labels.arm_titles)
        table = self._tables["overlap"]
        score = "propensity" if kind == "propensity" else table.score.iloc[-1]
        return checks.overlap(ax, table[table.score == score], self._labels.arm_titles)

    def _titled_balance(self) -> pd.DataFrame:
        table, labels = self._tables["balance"], self._labels
        return table.assign(column=[*map(labels.column_title, labels.columns[: len(table)])])
