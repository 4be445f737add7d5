"""Critical values: from draws, and widened for few independent units."""

from statistics import NormalDist

import numpy as np

from ...runtime.arrays import Array, namespace
from ..process.errors import Sizes


def critical_values(statistics: Array, alpha: float, joint: bool = False) -> Array:
    """[P] critical values from [P, draws] statistics: each pair's own, or one for all."""
    xp, count = namespace(statistics), statistics.shape[-1]
    # A resample that gave no answer counts against the band, not for it.
    statistics = xp.where(xp.isnan(statistics), xp.inf, statistics)
    rank = int(np.ceil((1 - alpha) * (count + 1) - 1e-3))
    values = xp.sort(statistics.max(0, keepdims=True) if joint else statistics)[
        :, min(max(rank, 1), count) - 1
    ]
    return xp.broadcast_to(
        values.astype(float) + (np.inf if rank > count else 0), statistics.shape[:1]
    )


def student(critical: Array, freedom: Array) -> Array:
    """A normal critical value, widened to Student's by Wallace's formula.

    With less than half a degree of freedom, nothing can be said.
    """
    xp = namespace(critical, freedom)
    nu = xp.clip(freedom, 0.5, 1e7)
    widened = xp.sqrt(nu * xp.expm1((critical * (8 * nu + 3) / (8 * nu + 1)) ** 2 / nu))
    return xp.where(freedom >= 0.5, widened, xp.inf)


def pooled_freedom(sizes: Sizes, by_arm: Array, total: Array) -> Array:
    """Welch's degrees of freedom for a variance, of which `by_arm` [2, ...] is the study's."""
    xp = namespace(total)
    parts = [*by_arm, xp.maximum(total - by_arm.sum(0), 0)]
    whole = sum(parts) + 1e-30
    freedoms = *sizes.freedom, sizes.target_freedom
    noise = sum(
        (v / whole) ** 2 / xp.maximum(nu, 0.01) for v, nu in zip(parts, freedoms, strict=True)
    )
    return 1 / (noise + 1e-9)


def normal_critical(alpha: float) -> float:
    """The two-sided value."""
    return -NormalDist().inv_cdf(alpha / 2)


def arm_freedom(sizes: Sizes) -> Array:
    """For a statement about one arm: the fewer of its own and the target's."""
    return namespace(sizes).minimum(sizes.freedom, sizes.target_freedom)


def tail_freedom(fourth: Array) -> Array:
    """Degrees of freedom from the sum of standardised errors' fourth powers.

    A variance that rests on a few large errors is itself uncertain. This is half of
    Satterthwaite's value, since a sample tends to understate that sum.
    """
    return 1 + 1 / (fourth + 1e-12)
