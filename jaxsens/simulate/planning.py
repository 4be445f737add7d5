"""How many rows a study needs.

Few sizes are simulated. From each, the estimates' errors and the limits'
widths are scaled by √n to say which size to try next, and to read off the answer where no
two of them enclose it.
"""

import os
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsens_kernels import hardware

from ..errors import InputError, check_count, check_share
from .design import Sweep
from .running.identity import settings_of
from .running.runner import compute
from .scoring.scores import null_of
from .scoring.summary import by_cell

# Of the first size, so that whole clusters and even splits stay whole.
_LADDER = np.sort(np.outer([1, 1.5], 2.0 ** np.arange(-4, 14)).ravel())
_FACTORS = np.geomspace(1 / 16, 1024, 400)
_NEAR, _CLOSE, _FURTHEST_STEP, _LEAST_ROWS = 1.3, 2.1, 16, 40


class Trial(NamedTuple):
    """One method, grid point and pair at one size.

    Attributes:
        margins: [replication, side, item], how far each bound lies beyond the null.
        widths: likewise, from the bound to its limit.
    """

    size: int
    margins: np.ndarray
    widths: np.ndarray
    scores: dict[str, float]

    @property
    def centre(self) -> np.ndarray:
        return np.asarray(np.median(self.margins, 0))

    @np.errstate(all="ignore")
    def power(self, factors: np.ndarray) -> np.ndarray:
        """With so many times the rows."""
        short = self.centre - self.margins + self.widths
        return np.asarray(
            (self.centre * factors[:, None, None, None] ** 0.5 > short).any((2, 3)).mean(1)
        )

    def needed(self, power: float) -> float:
        """The size from which on it has the power."""
        lacking = np.flatnonzero(self.power(_FACTORS) < power)
        return float(
            self.size * np.append(_FACTORS, np.inf)[lacking[-1] + 1 if lacking.size else 0]
        )

    def error(self, power: float) -> float:
        """The Monte Carlo error of that, by the bootstrap."""
        draws = np.random.default_rng(0).integers(len(self.margins), size=(50, len(self.margins)))
        sizes = [
            self._replace(margins=self.margins[k], widths=self.widths[k]).needed(power)
            for k in draws
        ]
        return float(np.std(sizes)) if np.isfinite(sizes).all() else np.inf

    @np.errstate(all="ignore")
    def hopeless(self) -> bool:
        """Whether the bounds themselves clearly hold the null, so that no size will do."""
        noise = 1.25 * self.margins.std(0) / np.sqrt(len(self.margins))
        # In a small sample a bound is biased outward, by a part of its limit's width.
        return bool((self.centre + 3 * noise + 0.25 * np.median(self.widths, 0) < 0).all())


@np.errstate(all="ignore")
def _trials(sweep: Sweep, folder: Path | None) -> dict[tuple[Any, ...], Trial]:
    link, found = np.asarray if sweep.scale == "difference" else np.log, {}
    # On a CPU, a few hundred fits in NumPy take less time than compiling for a new size.
    blocks = compute(sweep, folder, devices=None if hardware.accelerated() else [])
    for names, block in by_cell(settings_of(sweep), blocks):
        lower, upper, low, high = (
            link(block[name]) - link(null_of(sweep))
            for name in ("lower", "upper", "ci_lower", "ci_upper")
        )
        for k, pair in enumerate(sweep.pairs):
            fine = block["failed"][:, k] == 0
            margins = np.stack([lower, -upper], 2)[:, k]
            widths = np.stack([lower - low, high - upper], 2)[:, k]
            # A study that cannot be analysed shows nothing.
            widths[~fine], margins[~fine] = np.inf, np.median(margins[fine], 0) if fine.any() else 0
            scores = {"power": np.mean(block["power"][:, k] * fine)}
            scores["reliable"] = np.mean(block["reliable"][:, k] * fine)
            if "coverage" in block:
                scores["coverage"] = block["coverage"][fine, k].mean() if fine.any() else np.nan
            row = (*(names[name] for name in sweep.grid or ()), names["method"], *map(float, pair))
            found[row] = Trial(names["n_source"], margins, widths, scores)
    return found


def _nearest(trials: list[Trial], power: float) -> Trial:
    """The one that has least far to extrapolate; of equals, the largest."""
    return min(
        trials, key=lambda trial: (abs(np.log(trial.needed(power) / trial.size)), -trial.size)
    )


def rows_needed(trials: list[Trial], power: float) -> float:
    """Between two close sizes whose powers enclose it; else scaled from the nearest.

    In a small study widths grow faster than √n says, so scaling down would promise too much.
    """
    ordered, probit = sorted(trials, key=lambda trial: trial.size), NormalDist().inv_cdf
    for small, large in reversed(list(pairwise(ordered))):
        low, high = small.scores["power"], large.scores["power"]
        if 0 < low < power <= high < 1 and large.size <= _CLOSE * small.size:
            roots = np.sqrt([small.size, large.size])
            return float(np.interp(probit(power), [probit(low), probit(high)], roots) ** 2)
    return _nearest(trials, power).needed(power)


def _next_size(trials: list[Trial], power: float, ladder: np.ndarray) -> int | None:
    trial = _nearest(trials, power)
    needed = trial.needed(power)
    if trial.hopeless() or 1 / _NEAR <= needed / trial.size <= _NEAR:
        return None
    wanted = min(needed, trial.size * (_FURTHEST_STEP if np.isfinite(needed) else 4))
    size = int(ladder[np.abs(np.log(ladder / wanted)).argmin()])
    return None if size in [trial.size for trial in trials] else size


class Plan(NamedTuple):
    """The answer, and for each of its rows the sizes that were simulated."""

    table: pd.DataFrame
    trials: list[list[Trial]]


def make_plan(sweep: Sweep, power: float, most: int, folder: Path | None) -> Plan:
    power, most = check_share("power", power), check_count("most", most, _LEAST_ROWS, 10**8)
    if sweep.estimand == "survival":
        raise InputError("A survival curve has no null. Plan for estimand='risk' or 'ate'.")
    first, target = sweep.sizes[0]
    trials: dict[tuple[Any, ...], list[Trial]] = {}
    ladder = np.unique(np.append(first * _LADDER, most).round().clip(max=max(most, first)))
    ladder = ladder[ladder >= min(_LEAST_ROWS, first)]
    sizes, methods = list(sweep.sizes), list(sweep.methods)
    while True:
        for size in sizes:
            for row, trial in _trials(
                replace(sweep, sizes=[size], methods=methods), folder
            ).items():
                trials.setdefault(row, []).append(trial)
        wanted = {row: n for row, own in trials.items() if (n := _next_size(own, power, ladder))}
        if not wanted:
            break
        # The smallest first, since it may settle the others.
        least = min(wanted.values())
        sizes = [(least, max(round(least * target / first), 10))]
        methods = [m for m in sweep.methods if any(row[-3] == m.name for row in wanted)]
    rows = []
    for row, own in trials.items():
        trial = _nearest(own, power)
        needed = rows_needed(own, power)
        needed = np.inf if needed > most or trial.hopeless() else np.ceil(needed)
        names = dict(zip((*(sweep.grid or ()), "method", "gamma", "lam"), row, strict=True))
        answer = {"n_source": needed, "n_target": np.ceil(needed * target / first)}
        answer["n_source_se"] = trial.error(power) if np.isfinite(needed) else np.nan
        simulated = {f"simulated_{name}": value for name, value in trial.scores.items()}
        rows.append(
            {"design": sweep.design.name} | names | answer | {"simulated_n": trial.size} | simulated
        )
    return Plan(pd.DataFrame(rows), list(trials.values()))


def sample_size(
    sweep: Sweep,
    power: float = 0.8,
    *,
    most: int = 100_000,
    out: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """The rows at which the limits exclude the null with this power, at each pair.

    The search starts from the sweep's sizes, and keeps the first one's ratio of target to source.
    There is a row for each grid point, method and pair. `n_source` is infinite if `most` rows
    are too few, as when the true hull holds the null. The `simulated_` columns are for the
    nearest size that was run.

    Args:
        out: a sweep's folder, which keeps the replications.
    """
    return make_plan(sweep, power, most, None if out is None else Path(out)).table
