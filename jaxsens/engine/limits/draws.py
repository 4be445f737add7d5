"""Where a band's critical value comes from: multipliers, or refits on resamples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware

from ...data.sample import Sample
from ...nuisance.crossfit import Plan, cross_fit
from ...runtime import random
from ...runtime.arrays import Array, matmul, namespace
from ...runtime.progress import track
from ...runtime.random import Key
from ...runtime.threads import parallel
from ..process.rows import Process, Recipe, make_process
from .resample import Scheme, resample

_MULTIPLIERS = 4096  # In a draw; groups past this many share one, with random signs.
_NOISE_VALUES = 1 << 22
_BATCH_VALUES = 1 << 22


class Refits(NamedTuple):
    """All that it takes to repeat a fit on a resample."""

    scheme: Scheme
    sample: Sample
    plan: Plan
    recipe: Recipe


# A question multiplies its errors a part at a time, by the same noise.
_kept_noise = lru_cache(maxsize=2)(random.normal)


@dataclass(frozen=True)
class Draws:
    """The source of draws for one question; without `refits`, Gaussian multipliers."""

    key: Key
    count: int
    refits: Refits | None = None

    def multiply(self, errors: Array) -> Array:
        """Draws [..., count] of the sum of groups' errors [..., groups]."""
        xp, shape, groups = namespace(errors), errors.shape[:-1], errors.shape[-1]
        errors = errors.reshape(-1, groups).astype(np.float32)
        if groups > _MULTIPLIERS:
            signs = xp.sign(random.normal(random.fold_in(self.key, 0), (groups,)))
            signed = xp.pad(errors * signs, ((0, 0), (0, -groups % _MULTIPLIERS)))
            errors = signed.reshape(len(errors), -1, _MULTIPLIERS).sum(1)
        size, step, parts = errors.shape[1], _NOISE_VALUES // _MULTIPLIERS, []
        for start in range(0, self.count, step):
            draw = _kept_noise if xp is np else random.normal
            noise = draw(random.fold_in(self.key, 1 + start), (size, min(step, self.count - start)))
            parts.append(matmul(errors, noise))
        return xp.concatenate(parts, 1).reshape(*shape, self.count)

    def refit(self, statistic: Callable[[Process, float], Array]) -> Array:
        """`statistic(resampled process, scale)` on every resample, with draws on the last axis.

        `scale` turns a resample's deviation into the estimate's error.
        """
        assert self.refits is not None
        scheme, sample, plan, recipe = self.refits

        def one(number: Array) -> Array:
            draw_key, fit_key = random.split(random.fold_in(self.key, number))
            drawn = resample(draw_key, sample, scheme)
            nuisances = cross_fit(fit_key, drawn, recipe.grid.thresholds, plan)
            return statistic(make_process(drawn, nuisances, recipe, False), scheme.scale(sample))

        held = (sum(scheme.units) or sample.size) * plan.repeats * recipe.grid.thresholds.size
        if namespace(sample) is not np:
            most = min(hardware.step_values(_BATCH_VALUES) // held, self.count)
            # A batch that divides the draws compiles once.
            batch = max(k for k in range(1, max(most, 1) + 1) if self.count % k == 0)
            numbers = jnp.arange(self.count, dtype=jnp.int32)
            return jnp.moveaxis(
                jax.lax.map(one, numbers, batch_size=batch if batch > 1 else None), 0, -1
            )
        found = parallel(one, range(self.count), plan.on_device and held < 8 * _BATCH_VALUES)
        return np.stack([next(found) for _ in track(range(self.count), "Refitting")], -1)
