"""Where a band's critical value comes from: multipliers, or refits on resamples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens_kernels import bootstrap_counts, critical_value, subsample_indices, subsample_scale

from ..data.sample import Sample
from ..data.thresholds import Grid
from ..errors import InputError
from ..nuisance.crossfit import Plan, cross_fit
from ..runtime.compiling import compiled
from ..runtime.progress import track
from .process import Weighting, make_process

# Called as statistic(resampled process, scale, product, *arguments).
Statistic = Callable[..., Array]

_MIN_ARM_ROWS = 4
_BATCH_VALUES = 1 << 22
_MAX_BATCH = 16


@dataclass(frozen=True)
class Scheme:
    """A way to resample. With no `units` it is the n-out-of-n bootstrap.

    Attributes:
        units: how many units a subsample takes from each sample.
        rows: the most rows that they can hold.
    """

    units: tuple[int, ...] = ()
    rows: tuple[int, ...] = ()

    def scale(self, sample: Sample) -> float:
        """The factor from a resample's deviation to the estimate's error."""
        return subsample_scale(sum(sample.units), sum(self.units)) if self.units else 1.0


def subsample_units(units: tuple[int, ...], size: int | float | None) -> tuple[int, ...]:
    """Split m between the samples in proportion. A `size` below 1 is the exponent of n."""
    total = sum(units)
    size = 0.6 if size is None else size
    m = int(total**size) if 0 < size < 1 else size
    if m != int(m) or not 2 * len(units) <= m < total:
        raise InputError(
            f"subsample_size must be an exponent between 0 and 1, or a whole number from "
            f"{2 * len(units)} to {total - 1} (the samples have {total} units); it gives {m}."
        )
    return tuple(min(max(round(m * count / total), 2), count) for count in units)


def subsampling(sample: Sample, size: int | float | None) -> Scheme:
    """The scheme that draws whole units within each sample."""
    units = subsample_units(sample.units, size)
    treated = np.asarray(sample.treatment)[: sample.n_source]
    expected = min(treated.sum(), (1 - treated).sum()) * units[0] / sample.units[0]
    if expected < _MIN_ARM_ROWS:
        raise InputError(
            f"A subsample of {sum(units)} units would hold about {expected:.1f} rows of the "
            "smaller arm, too few to refit. Raise subsample_size, or use method='multiplier'."
        )
    sizes = (np.sort(np.bincount(np.asarray(sample.unit)[rows])) for rows in sample.parts)
    return Scheme(units, tuple(int(s[-m:].sum()) for s, m in zip(sizes, units, strict=True)))


@compiled("scheme")
def resample(key: Array, sample: Sample, scheme: Scheme) -> Sample:
    """One resample. Shapes are fixed, so spare rows get no weight."""
    rows, units, weights = [], [], []
    for number, (part, count) in enumerate(zip(sample.parts, sample.units, strict=True)):
        own, unit, weight = jax.random.fold_in(key, number), sample.unit[part], sample.weight[part]
        if not scheme.units:
            weights.append(weight * bootstrap_counts(own, count)[unit])
            continue
        chosen = subsample_indices(own, count, scheme.units[number])
        starts = jnp.searchsorted(unit, chosen)
        ends = jnp.cumsum(jnp.searchsorted(unit, chosen, "right") - starts)
        place = jnp.arange(scheme.rows[number])
        which = jnp.minimum(jnp.searchsorted(ends, place, "right"), chosen.size - 1)
        used = place < ends[-1]
        row = starts[which] + jnp.where(used, place - jnp.append(0, ends)[which], 0)
        rows.append(part.start + row)
        units.append(which.astype(jnp.int32))
        weights.append(jnp.where(used, weight[row], 0))
    weight = jnp.concatenate([w / w.sum() for w in weights])
    if not scheme.units:
        return replace(sample, weight=weight)
    layout = {"n_source": scheme.rows[0], "units": scheme.units}
    return sample.take(jnp.concatenate(rows), weight=weight, unit=jnp.concatenate(units), **layout)


def _refit(
    key: Array,
    data: tuple[Sample, Grid, Weighting],
    arguments: tuple[Any, ...],
    recipe: tuple[Plan, Scheme, Statistic, bool],
) -> Array:
    (sample, grid, weighting), (plan, scheme, statistic, product) = data, recipe
    draw_key, fit_key = jax.random.split(key)
    drawn = resample(draw_key, sample, scheme)
    process = make_process(drawn, cross_fit(fit_key, drawn, grid.thresholds, plan), grid, weighting)
    return statistic(process, scheme.scale(sample), product, *arguments)


@compiled("recipe")
def _refit_batch(keys: Array, data: Any, arguments: Any, recipe: Any) -> Array:
    return jax.vmap(lambda key: _refit(key, data, arguments, recipe))(keys)


@dataclass(frozen=True)
class Draws:
    """The source of draws for one question.

    Attributes:
        scheme: None for multipliers, which need no refit and none of the later fields.
    """

    key: Array
    count: int
    scheme: Scheme | None = None
    plan: Plan | None = None
    data: tuple[Sample, Grid, Weighting] | None = None

    def refit(self, statistic: Statistic, product: bool, *arguments: Any) -> Array:
        """The statistic on every resample, with draws on the last axis."""
        assert self.scheme is not None and self.plan is not None and self.data is not None
        recipe = self.plan, self.scheme, statistic, product
        (sample, grid, weighting), on_device = self.data, self.plan.on_device
        held = (sum(self.scheme.rows) or sample.size) * self.plan.repeats * grid.thresholds.size
        held += sum(leaf.size for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "size"))
        most = min(max(_BATCH_VALUES // held, 1), _MAX_BATCH) if on_device else 1
        batches = -(-self.count // most)
        size = -(-self.count // batches)
        numbers = jnp.arange(batches * size, dtype=jnp.int32).reshape(batches, size)
        keys = jax.vmap(jax.vmap(partial(jax.random.fold_in, self.key)))(numbers)

        def batch(keys: Array) -> Array:
            if on_device:
                return _refit_batch(keys, self.data, arguments, recipe)
            return _refit(keys[0], (sample, grid, weighting), arguments, recipe)[None]

        if isinstance(keys, jax.core.Tracer):
            values = jax.lax.map(batch, keys)
        else:
            steps = track(range(batches), "Refitting")
            values = jnp.asarray(np.stack([np.asarray(batch(keys[k])) for k in steps]))
        return jnp.moveaxis(values.reshape(-1, *values.shape[2:])[: self.count], 0, -1)


@compiled()
def critical_values(statistics: Array, alpha: Array, joint: Any) -> Array:
    """[P] critical values from [P, draws] statistics: each pair's own, or one for all."""
    # A resample that gave no answer counts against the band, not for it.
    statistics = jnp.where(jnp.isnan(statistics), jnp.inf, statistics)
    statistics = jnp.where(joint, statistics.max(0), statistics)
    return critical_value(statistics, alpha).astype(jnp.result_type(alpha, float))
