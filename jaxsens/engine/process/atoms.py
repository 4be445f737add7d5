"""Outcome values that many people share."""

import numpy as np

from ...data.sample import Sample
from ...runtime.arrays import Array, namespace, segment_sum, unique
from ...runtime.blocks import selected, with_weight
from .curves import Estimate
from .inversion import first_reaching
from .quantile_noise import window
from .rows import Process

LARGE = 0.02


def atoms(sample: Sample, least: float = LARGE) -> tuple[Array, Array]:
    """Repeated values with at least this share of the study, and their shares; 0 for padding."""
    xp, weight = namespace(sample), sample.weight * sample.seen
    own = weight * (True if sample.event is None else sample.event)
    rows = with_weight(own)
    values = unique(sample.outcome[rows])
    place = xp.searchsorted(values, sample.outcome[rows])
    people, share = (
        segment_sum(v[rows], place, values.size)
        for v in ((own > 0) * 1.0 * sample.people, own / weight.sum())
    )
    found = (people > 1 + 1e-6) & (share >= least)
    kept = selected(found, int(1 / least) if least else None)
    return values[kept], (share * found)[kept]


def atom_near(process: Process, fitted: Estimate) -> Array:
    """The least large atom that is near a quantile bound, or NaN."""
    xp, step = namespace(process.table), window(process, fitted.taus)
    cuts, (values, shares) = xp.append(process.grid.thresholds, np.inf), atoms(process.sample)
    low, high = (cuts[first_reaching(fitted.ordered, fitted.taus + s)] for s in (-step, step))
    near = ((low.reshape(-1, 1) <= values) & (values <= high.reshape(-1, 1))).any(0) & (shares > 0)
    return xp.where(near.any(), xp.where(near, values, np.inf).min(initial=np.inf), np.nan)
