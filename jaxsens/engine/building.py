"""`fit` and `from_nuisances`: the two ways to make a `Model` in a trace."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..data.follow_up import follow_up
from ..data.labels import Column
from ..data.sample import Sample
from ..errors import InputError
from ..nuisance.crossfit import Plan
from ..nuisance.plans import uses_cells
from ..runtime import entries
from ..runtime.arrays import Array
from ..runtime.blocks import padded
from ..runtime.random import Key
from .data import Data
from .fitting import fit_study, supplied_study
from .model import Model
from .preparing import arrange, check_shape
from .settings import Settings
from .study import Study, outcome_rows
from .weights.populations import MAX_RATIO, MIN_PROPENSITY, by_unit


def as_data(data: Any) -> Data:
    if getattr(data, "_fields", None) == ("x", "treatment", "outcome", "target_x"):
        return Data(*data)
    if not isinstance(data, Data):
        raise InputError(f"data must be an engine.Data; got {type(data).__name__}.")
    return data


def _dtype(data: Data, *more: Any) -> Any:
    floats = [v for v in (data.x, data.outcome, *more) if v is not None]
    floats = [v for v in floats if jnp.issubdtype(v.dtype, jnp.floating)]
    return jnp.result_type(*floats, np.float32) if floats else jnp.result_type(float)


def _ends(support: Any) -> tuple[Any, Any]:
    if support is not None and len(support) != 2:
        raise InputError("support must be a pair (low, high), either of which may be None.")
    low, high = (None, None) if support is None else support
    return -np.inf if low is None else low, np.inf if high is None else high


def _array(values: Any) -> Any:
    """Lists are pytrees, but here they stand for arrays."""
    return jnp.asarray(values) if isinstance(values, list | tuple) else values


def _support(sample: Sample, ends: tuple[Array, Array], least_units: int) -> tuple[Array, Array]:
    """The declared support, and whether the outcomes lie in it and each arm has enough units."""
    support, y, seen = jnp.stack(ends, dtype=float), sample.outcome, sample.seen
    if sample.event is not None:
        support = support.at[0].max(0)
    low, high = jnp.where(seen, y, np.inf).min(), jnp.where(seen, y, -np.inf).max()
    varies = (low < high) | (jnp.isfinite(support).all() & (low == support).any())
    present = sample.arms * sample.weight * sample.in_subgroup
    units = (by_unit(sample, present.T) > 0).sum(0).min()
    return support, (support[0] <= low) & (high <= support[1]) & varies & (units >= least_units)


def _reaches(sample: Sample, horizon: Array) -> Array:
    """Whether follow-up reaches the horizon, and an event is seen by then."""
    return (horizon > 0) & (horizon <= follow_up(sample)[1]) & outcome_rows(sample, horizon).any()


def _rising(thresholds: Array) -> Array:
    return jnp.isfinite(thresholds).all() & (jnp.diff(thresholds) > 0).all()


def _model(study: Study, valid: Array, dtype: Any) -> Model:
    finite = [jnp.isfinite(values.sum()) for values in jax.tree.leaves(study.nuisances)]
    return Model.of(
        study, valid & jnp.stack([*finite, study.raw_weights.level.sum() > 0]).all(), dtype
    )


def _checked(data: Data, cuts: Array, ends: Any, horizon: Array, *, folds: int) -> tuple[Any, ...]:
    """The arranged sample with its validity, the support and the horizon."""
    size = check_shape("outcome", data.outcome, "rows").size
    x = jnp.zeros((size, 1)) if _bare(data) else check_shape("x", data.x, size, "columns")
    target_x = data.target_x
    if target_x is not None:
        target_x = jnp.zeros((len(target_x), 1)) if _bare(data) else target_x
        check_shape("target_x", target_x, "target rows", x.shape[1])
    arranged = arrange(data, x, target_x)
    sample = arranged.sample
    if min(sample.units) < folds:
        raise InputError(f"A sample has {min(sample.units)} units for {folds} folds. Use fewer.")
    support, fine = _support(sample, ends, max(folds, 2))
    if cuts is not None:
        fine &= _rising(check_shape("thresholds", cuts, "count"))
    if sample.event is not None:
        horizon = follow_up(sample)[0] if horizon is None else check_shape("horizon", horizon)
        fine &= _reaches(sample, horizon)
    return arranged._replace(valid=arranged.valid & fine), support, horizon


def _bare(data: Data) -> bool:
    return data.x is None or data.x.shape[1:] == (0,)


def _fit(
    key: Key, data: Data, cuts: Array, ends: Any, horizon: Array, *, settings: Settings, plan: Plan
) -> Model:
    arranged, support, horizon = _checked(data, cuts, ends, horizon, folds=plan.folds)
    if cuts is not None:
        settings = replace(settings, thresholds=cuts.astype(float))
    plan = replace(plan, folds=1 if _bare(data) else plan.folds, padded_thresholds=True)
    study = fit_study(key, arranged.sample, settings, plan, support, horizon)
    return _model(replace(study, widest=arranged.widest).balanced(), arranged.valid, _dtype(data))


def fit_on_host(
    key: tuple[int, ...], data: Data, settings: Settings, horizon: float | None
) -> Model | None:
    """`fit` in NumPy, for any learner; None if the data are invalid."""
    arrays = data, settings.thresholds, _ends(settings.support), horizon
    found = entries.call(_checked, *arrays, folds=settings.folds)
    arranged, support, horizon = jax.device_get(found)
    if not arranged.valid:
        return None
    scales = enumerate([] if _bare(data) else arranged.scales.T.tolist())
    plan = replace(settings.plan, columns=tuple(Column(f"x{k}", None, *own) for k, own in scales))
    study = fit_study(key, arranged.sample, settings, plan, support.copy(), horizon)
    return Model.of(study.balanced())


def fit(
    key: Key,
    data: Data,
    thresholds: Any = 181,
    learner: Any = "auto",
    folds: int = 5,
    population: str = "all",
    *,
    repeats: int = 1,
    support: Any = None,
    horizon: Any = None,
    balance: bool = True,
    min_propensity: float = MIN_PROPENSITY,
    max_ratio: float = MAX_RATIO,
) -> Model:
    """Cross-fit the nuisances and balance the weights, as `jaxsens.fit` does.

    That describes the arguments. The thresholds' values, `support` and `horizon` may be traced;
    the rest are static. The learner must be a built-in one or a Flax module.
    """
    data, cuts = as_data(data), _array(thresholds) if np.ndim(thresholds) else None
    settings = Settings(
        learner=learner, folds=folds, repeats=repeats, thresholds=thresholds if cuts is None else 2,
        population=population, balance=balance, min_propensity=min_propensity, max_ratio=max_ratio,
    )  # fmt: skip
    plan = settings.plan.to_trace(1 if data.x is None else max(np.shape(data.x)[-1], 1))
    if plan is None:
        raise InputError(
            "This learner cannot be traced. Use a built-in learner or a Flax module, or give its "
            "predictions to from_nuisances."
        )
    if uses_cells(plan) != (data.cells is not None):
        raise InputError("learner='cells' and Data(cells=) go together. Give both or neither.")
    if horizon is not None and data.event is None:
        raise InputError("horizon needs Data(event=), which says how each time ended.")
    if population != "all" and not (data.target_x is None and data.target_means is None):
        raise InputError(
            f"population={population!r} is about the study's own people. Give no target."
        )
    arrays = key, data, cuts, _ends(support), horizon
    return entries.call(_fit, *arrays, settings=settings, plan=plan)


def _from_nuisances(
    data: Data, cuts: Array, given: dict[str, Array], ends: Any, *, fixed: bool
) -> Model:
    size, cuts = (
        check_shape("outcome", data.outcome, "rows").size,
        check_shape("thresholds", cuts, "count"),
    )
    cdfs = [check_shape("cdf", given["cdf"], 2, size, cuts.size)]
    es, target_x = [check_shape("propensity", given["propensity"], size)], None
    ratio = check_shape("density_ratio", given.get("density_ratio", np.ones(size)), size)
    if "target_cdf" in given:
        cdfs.append(check_shape("target_cdf", given["target_cdf"], 2, "target rows", cuts.size))
        es.append(check_shape("target_propensity", given["target_propensity"], cdfs[1].shape[1]))
        target_x = jnp.zeros((es[1].size, 0))
    sample, rows, widest, valid, _ = arrange(data, jnp.zeros((size, 0)), target_x)
    cdf = jnp.concatenate([v[:, own] for v, own in zip(cdfs, rows, strict=True)], 1).swapaxes(1, 2)
    e = jnp.concatenate([v[own] for v, own in zip(es, rows, strict=True)]).astype(float)
    ratio, followed = padded(ratio[rows[0]].astype(float), e.size, fill=1), None
    (support, fine), cuts = _support(sample, ends, 2), cuts.astype(float)
    checks = [_rising(cuts), abs(cdf - 0.5) <= 0.5 + 1e-6, jnp.diff(cdf, axis=1) >= -1e-6]
    checks += [(e > 0) & (e < 1), ratio >= 0]
    if "followed" in given:
        followed = check_shape("followed", given["followed"], size, cuts.size)[rows[0]]
        followed = padded(followed.astype(float), e.size, fill=1).T
        checks += [abs(followed - 0.5) <= 0.5, _reaches(sample, cuts[-1])]
    sample = replace(sample, propensity=e if fixed else None)
    study = supplied_study(sample, cuts, cdf, e, ratio, followed, support)
    valid = valid & fine & jnp.stack([marks.all() for marks in checks]).all()
    return _model(replace(study, widest=widest), valid, _dtype(data, *cdfs))


def from_nuisances(
    data: Data,
    thresholds: Any,
    *,
    cdf: Any,
    propensity: Any,
    density_ratio: Any = None,
    target_cdf: Any = None,
    target_propensity: Any = None,
    known_propensity: bool = False,
    followed: Any = None,
    support: Any = None,
) -> Model:
    """A model from your own out-of-fold predictions, which are used unclipped and unbalanced.

    `jaxsens.from_nuisances` describes them. The covariates in `data` are not used.
    """
    data = as_data(data)
    given = {
        "cdf": cdf, "propensity": propensity, "density_ratio": density_ratio,
        "target_cdf": target_cdf, "target_propensity": target_propensity, "followed": followed,
    }  # fmt: skip
    given = {name: _array(values) for name, values in given.items() if values is not None}
    absent = [
        name for name in ("density_ratio", "target_cdf", "target_propensity") if name not in given
    ]
    if absent and (len(absent) < 3 or data.target_x is not None):
        raise InputError(f"A target sample also needs {', '.join(absent)}.")
    if (data.event is None) != (followed is None):
        raise InputError("Censored times need both Data(event=) and followed.")
    for name in ("observed", "competing", "propensity", "target_means", "cells", "several_arms"):
        if getattr(data, name) is not None and getattr(data, name) is not False:
            raise InputError(
                f"Data({name}=) needs fitted models, so use engine.fit, or leave it out."
            )
    arrays = data, _array(thresholds), given, _ends(support)
    return entries.call(_from_nuisances, *arrays, fixed=bool(known_propensity))
