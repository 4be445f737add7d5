"""Where a band's critical value comes from: multipliers, or refits on resamples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...runtime import random
from ...runtime.arrays import Array, matmul, namespace
from ...runtime.random import Key
from ..process.evaluation_points import Points
from .refits import Refits, Sums

_MULTIPLIERS = 4096  # In a draw; groups past this many share one, with random signs.
_NOISE_VALUES = 1 << 22


@dataclass(frozen=True)
class Draws:
    """The source of draws for one question; without `refits`, Gaussian multipliers."""

    key: Key
    count: int
    refits: Refits | None = None

    def multiply(self, errors: Array) -> Array:
        """Draws [..., count] of the sum of groups' errors [..., groups]."""
        xp, shape, groups = namespace(errors), errors.shape[:-1], errors.shape[-1]
        errors = xp.asarray(errors.reshape(-1, groups), np.float32)
        if groups > _MULTIPLIERS:
            signs = xp.sign(random.normal(random.fold_in(self.key, 0), (groups,)))
            signed = xp.pad(errors * signs, ((0, 0), (0, -groups % _MULTIPLIERS)))
            errors = signed.reshape(len(errors), -1, _MULTIPLIERS).sum(1)
        size, step, parts = errors.shape[1], _NOISE_VALUES // _MULTIPLIERS, []
        for start in range(0, self.count, step):
            shape_of_noise = size, min(step, self.count - start)
            noise = random.same_normal(random.fold_in(self.key, 1 + start), shape_of_noise)
            parts.append(matmul(errors, noise))
        return (xp.concatenate(parts, 1) if len(parts) > 1 else parts[0]).reshape(
            *shape, self.count
        )

    def refit(
        self,
        statistic: Callable[[Sums, float], Array],
        points: Points | None = None,
        grid: tuple[Array, Array] | None = None,
    ) -> Array:
        """`statistic(sums, scale)` on every resample, with draws on the last axis.

        The sums are at `points`, and at every threshold over a `grid` of Γ and Λ. `scale` turns
        a resample's deviation into the estimate's error.
        """
        assert self.refits is not None
        found = self.refits.run(self.key, self.count, statistic, points, grid)
        return namespace(found).moveaxis(found, 0, -1)
