"""The three steps of a frontier: its roots, κ over a grid, and the roots' confidence limits."""

from typing import NamedTuple

import numpy as np

from ...runtime.arrays import Array, namespace
from ..limits.contrasts import Contrast
from ..options import Asked
from ..process.atoms import atom_near
from ..process.curves import Pairs, Query, estimate
from . import confidence_sets
from .breakdown import Roots, search
from .confidence_sets import Margins
from .probes import ContrastProbe, QuantileProbe


def root_pairs(roots: list[Roots]) -> Pairs:
    """Where each search ended, or (1, 1) if it found nothing."""
    xp, pairs = namespace(roots), zip(*(found.pairs for found in roots), strict=True)
    return Pairs(*(xp.nan_to_num(xp.concatenate(axis), nan=1) for axis in pairs))


class OfQuantiles(NamedTuple):
    """That a quantile effect is not the null, at each of the query's τ."""

    asked: Asked

    def roots(self) -> list[Roots]:
        _, process, query, _ = self.asked
        return [search(QuantileProbe(process, tau, query)) for tau in query.taus]

    def margins(self, query: Query, further: Pairs | None) -> tuple[Margins, Array]:
        """With the atom, or NaN, at which a density would mislead their band."""
        draws, process, _, options = self.asked
        if options.band == "studentized":
            return confidence_sets.studentized_margins(draws, process, query, further), np.nan
        fitted = estimate(process, query)
        margins = confidence_sets.uniform_margins(draws, process, fitted, query, further)
        return margins, atom_near(process, fitted) if draws.refits is None else np.nan

    def limits(self, roots: list[Roots], margins: Margins) -> list[Roots]:
        (_, process, query, options), limits = self.asked, []
        for tau, found, alone in zip(query.taus, roots, margins.alone.reshape(-1, 3), strict=True):
            how = (alone, 0.0) if options.band == "studentized" else (None, alone)
            limits.append(search(QuantileProbe(process, tau, query, *how), found.above))
        return limits


class OfContrast(NamedTuple):
    """That a contrast of means or risks is not the null."""

    asked: Asked
    contrast: Contrast

    def roots(self) -> list[Roots]:
        return [search(ContrastProbe(self.asked.process, self.contrast, self.asked.query.null))]

    def margins(self, query: Query, further: Pairs | None) -> tuple[Margins, Array]:
        draws, process, *_ = self.asked
        return confidence_sets.contrast_margins(
            draws, process, self.contrast, query, further
        ), np.nan

    def limits(self, roots: list[Roots], margins: Margins) -> list[Roots]:
        probe = ContrastProbe(
            self.asked.process, self.contrast, self.asked.query.null, margins.alone
        )
        return [search(probe, roots[0].above)]


def breakdown_columns(found: Roots, limit: Roots) -> dict[str, Array]:
    """For each of `ALONG`."""
    xp, (gamma, lam) = namespace(found), found.pairs
    least = xp.fmin(limit.below, found.above)
    return {"estimate": xp.exp(found.above), "ci_lower": xp.exp(least), "gamma": gamma, "lam": lam}
