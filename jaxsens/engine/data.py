"""`Data`: a study and its target as arrays."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import jax
import numpy as np

from ..runtime.arrays import Array, concrete, static


@dataclass(frozen=True, eq=False)
class Data:
    """A study, and optionally its target. It is a pytree; what is left out stays None.

    Each `target_` argument is the target's own, with a row for each of `target_x`.

    Args:
        x: [n, d] covariates, with categories as 0/1 columns; None for no covariates.
        treatment: [n], 1 for the treated arm and 0 for the control. With `several_arms`, any
            other value is another arm.
        outcome: [n]; a time, if there is `event`.
        weights: survey weights. A row of weight 0 stays in the design, and may hold NaN.
        counts: how many people each row stands for.
        event: whether each time ended in the event.
        competing: whether it ended in a competing event. Results are then about the event's
            cumulative incidence.
        observed: whether each outcome is known. The others are taken to be missing at random.
        cluster: codes from 0, each within one stratum.
        strata: whole numbers.
        propensity: P(treated | x) where the design fixes it: a number, or one for each row.
        member: whether each row is in the subgroup that results are about.
        target_means: [d], for a target known by a summary; NaN where it gives none. So is
            `target_sds`.
        target_size: how many people that summary describes, unless it is exact.
        clusters: how many codes `cluster` has. Needed only if that is traced.
        people: the sum of `counts`. Needed only if that is traced, and there are no clusters.
        cells: for the "cells" learner, how many values the first column of `x` has, from 0.
    """

    x: Array
    treatment: Array
    outcome: Array
    target_x: Array = None
    _: KW_ONLY
    weights: Array = None
    target_weights: Array = None
    counts: Array = None
    target_counts: Array = None
    event: Array = None
    competing: Array = None
    observed: Array = None
    cluster: Array = None
    target_cluster: Array = None
    strata: Array = None
    target_strata: Array = None
    propensity: Array = None
    target_propensity: Array = None
    member: Array = None
    target_member: Array = None
    target_means: Array = None
    target_sds: Array = None
    target_size: int | None = static(default=None)
    clusters: int | None = static(default=None)
    target_clusters: int | None = static(default=None)
    people: int | None = static(default=None)
    target_people: int | None = static(default=None)
    cells: int | None = static(default=None)
    several_arms: bool = static(default=False)
    _widest: tuple[int | None, ...] = static(default=(), init=False, repr=False)
    _unscaled: bool = static(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        """Makes arrays of lists and columns, and reads off what shapes will depend on."""
        for name in _ARRAYS:
            value = getattr(self, name)
            if isinstance(value, list | tuple) or hasattr(value, "to_numpy"):
                object.__setattr__(self, name, np.asarray(value))
        widest = []
        for own in ("", "target_"):
            codes, counts = (_whole(getattr(self, own + name)) for name in ("cluster", "counts"))
            if codes is not None and getattr(self, own + "clusters") is None:
                object.__setattr__(self, own + "clusters", int(codes.max()) + 1)
            if counts is not None and getattr(self, own + "people") is None:
                object.__setattr__(self, own + "people", int(counts.sum(-1).max()))
            one = codes is not None and codes.ndim == 1
            widest.append(int(np.unique(codes, return_counts=True)[1].max()) if one else None)
        object.__setattr__(self, "_widest", tuple(widest))


def _whole(values: Any) -> Any:
    """The values, if they are numbers that can be read now."""
    values = concrete(values)
    if values is None or not values.size or values.dtype.kind not in "biuf":
        return None
    return np.nan_to_num(values, posinf=0).clip(0)


_STATIC = tuple(field.name for field in fields(Data) if field.metadata)
_ARRAYS = tuple(field.name for field in fields(Data) if not field.metadata)


def _unflatten(static: tuple[Any, ...], arrays: Any) -> Data:
    data = object.__new__(Data)  # JAX also fills pytrees with things that are no arrays.
    vars(data).update(zip((*_STATIC, *_ARRAYS), (*static, *arrays), strict=True))
    return data


jax.tree_util.register_pytree_with_keys(
    Data,
    lambda data: (
        [(jax.tree_util.GetAttrKey(name), getattr(data, name)) for name in _ARRAYS],
        tuple(getattr(data, name) for name in _STATIC),
    ),
    _unflatten,
)
