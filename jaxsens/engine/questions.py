"""What a `Model` can be asked.

Levels, times, Γ, Λ, `at` and `null` may be traced; the other arguments are static. All questions
take the options of `Fit.qte` by keyword: `joint`, `subsample_size`, `estimator`, `relaxation`,
and for quantiles `band`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..errors import InputError, check_choice
from ..runtime import entries
from ..runtime.arrays import Array, afresh, argsort, constant, stack
from ..runtime.random import Key
from .answers import Breakdown, Limits, Regions
from .frontiers.conclusions import OfContrast, OfQuantiles, breakdown_columns, root_pairs
from .frontiers.confidence_sets import regions
from .intervals import contrasts_of, intervals
from .limits.contrasts import SCALES
from .limits.nesting import columns
from .model import Model
from .options import BANDS, FRONTIER_DRAWS, USUAL_DRAWS, Options
from .preparing import check_shape
from .process import functionals
from .process.curves import Query

_ONE = constant(np.ones(1))


class _Question:
    """One question in a trace, with the doubts that arise on the way to its answer."""

    def __init__(
        self, key: Key, model: Model, options: Options, given: dict[str, Array], draws: int
    ):
        self.model, self.given = model, {k: v.astype(float) for k, v in given.items()}
        gammas, lams, taus = (
            check_shape(name, self.given.get(name, usual), "count")
            for name, usual in (("gammas", _ONE), ("lams", _ONE), ("taus", _ONE / 2))
        )
        null = check_shape("null", self.given.get("null", 0.0))
        self.asked = options.ask(
            key, model._study(), Query(taus, gammas, lams, options.alpha, null), draws
        )
        self.failed = model.failed | {
            "ablation": jnp.asarray(options.estimator != "one_step"),
            "near_atom": jnp.asarray(False),
            "unseen_tail": jnp.asarray(False),
        }
        both = jnp.append(gammas, lams)
        self.require((both >= 1) & (both < np.inf))
        self.require((taus > 0) & (taus < 1) & jnp.isfinite(null))

    def require(self, fine: Array) -> None:
        self.failed["invalid_input"] = self.failed["invalid_input"] | ~fine.all()

    def times(self, name: str, *shape: str) -> Array:
        times, process = check_shape(name, self.given[name], *shape), self.asked.process
        self.require(jnp.isfinite(times))
        if process.below is not None:
            self.require((times >= 0) & (times <= process.grid.thresholds[-1]))
        return times

    def at(self, kind: str) -> Array:
        """The checked times of a survival curve, or where a risk is taken."""
        process = self.asked.process
        if kind == "survival":
            return self.times("times", "count")
        if kind == "risk" and "at" not in self.given and process.below is None:
            self.require(functionals.outcome_range(process)[1])
        return self.times("at") if "at" in self.given else None

    def conclusion(self, kind: str, scale: str) -> OfQuantiles | OfContrast:
        if kind == "quantile":
            return OfQuantiles(self.asked)
        null, ratio = self.asked.query.null, scale != "difference"
        self.require((null >= 0) | (not ratio))
        query = self.asked.query._replace(null=jnp.where(null == 0, float(ratio), null))
        self.asked = self.asked._replace(query=query)
        wanted, doubts = contrasts_of(self.asked.process, kind, scale, self.at(kind))
        self.failed |= doubts
        return OfContrast(self.asked, wanted[0])

    def answer(self, kind: Any, values: dict[str, Array], shape: tuple[int, ...]) -> Any:
        invalid, dtype = (
            self.failed["invalid_input"],
            jax.dtypes.canonicalize_dtype(self.model._dtype),
        )

        def finish(found: Array) -> Array:
            if found.dtype == bool:
                return found.reshape(shape) & ~invalid
            return jnp.where(invalid, np.nan, found.reshape(shape)).astype(dtype)

        reliable = ~jnp.stack(list(self.failed.values())).any()
        return kind(**jax.tree.map(finish, values), reliable=reliable, failed=self.failed)


def _limits(
    key: Key, model: Model, given: dict[str, Array], *, options: Options, kind: str, scale: str
) -> Limits:
    question = _Question(key, model, options, given, USUAL_DRAWS)
    query, at = question.asked.query, question.at(kind)
    interval, doubts, _ = intervals(question.asked, kind, scale, at)
    question.failed |= doubts
    shape = {"quantile": query.taus.shape, "means": (2,), "survival": (2, np.size(at))}.get(
        kind, ()
    )
    shape += query.gammas.size, query.lams.size
    return question.answer(Limits, columns(interval, query), shape)


def _frontier(
    key: Key, model: Model, given: dict[str, Array], *, options: Options, kind: str, scale: str
) -> Regions | Breakdown:
    levels = given["taus"].shape if kind == "quantile" else ()
    if len(levels) == 0 and kind == "quantile":
        given = given | {"taus": given["taus"][None]}
    question = _Question(key, model, options, given, FRONTIER_DRAWS)
    steps = question.conclusion(kind, scale)
    query = question.asked.query
    if "gammas" not in given:
        roots = steps.roots()
        margins, atom = steps.margins(query, root_pairs(roots))
        question.failed["near_atom"] = ~jnp.isnan(atom)
        found = stack(list(map(breakdown_columns, roots, steps.limits(roots, margins))))
        return question.answer(Breakdown, found, (*levels, 3))
    rising = query._replace(gammas=jnp.sort(query.gammas), lams=jnp.sort(query.lams))
    margins, atom = steps.margins(rising, None)
    question.failed["near_atom"] = ~jnp.isnan(atom)
    rows, places = (argsort(argsort(axis)) for axis in (query.gammas, query.lams))
    order = (rows[:, None] * places.size + places).ravel()
    found = {name: values[:, order] for name, values in regions(margins, rising).items()}
    return question.answer(Regions, found, (*levels, rows.size, places.size))


def _ask(
    how: Any, key: Key, model: Model, kind: str, scale: str, options: dict[str, Any], **given: Any
) -> Any:
    if not isinstance(model, Model):
        raise InputError(
            "model must come from engine.fit or engine.from_nuisances, or be a Fit's .model; got "
            f"{type(model).__name__}. The key comes first."
        )
    checked = Options(**options)
    check_choice("scale", scale, SCALES)
    check_choice(
        "band", checked.band, BANDS[: 1 if kind != "quantile" else 3 if how is _limits else 2]
    )
    if kind != "risk" and (given.get("at") is not None or scale != "difference"):
        raise InputError("at and scale describe a risk. Ask about 'risk'.")
    arrays = {k: jnp.asarray(v) for k, v in afresh(given).items() if v is not None}
    return entries.call(how, key, model, arrays, options=checked, kind=kind, scale=scale)


def _about(tau: Any) -> tuple[str, Any]:
    if isinstance(tau, str):
        check_choice("tau, unless it is a quantile level,", tau, ("ate", "risk"))
        return tau, None
    return "quantile", tau


def qte(
    key: Key, model: Model, taus: Any, gammas: Any, lams: Any, alpha: float = 0.05,
    method: str = "multiplier", draws: int | None = None, **options: Any,
) -> Limits:  # fmt: skip
    """Quantile effects, [τ, Γ, Λ]."""
    options |= {"alpha": alpha, "method": method, "draws": draws}
    return _ask(
        _limits, key, model, "quantile", SCALES[0], options, taus=taus, gammas=gammas, lams=lams
    )


def ate(key: Key, model: Model, gammas: Any, lams: Any, **options: Any) -> Limits:
    """The mean effect, [Γ, Λ]; for censored times, restricted to the horizon."""
    return _ask(_limits, key, model, "ate", SCALES[0], options, gammas=gammas, lams=lams)


def means(key: Key, model: Model, gammas: Any, lams: Any, **options: Any) -> Limits:
    """Each arm's mean, [arm, Γ, Λ]."""
    return _ask(_limits, key, model, "means", SCALES[0], options, gammas=gammas, lams=lams)


def risk(
    key: Key, model: Model, gammas: Any, lams: Any, at: Any = None, scale: str = "difference",
    **options: Any,
) -> Limits:  # fmt: skip
    """The effect on a risk, [Γ, Λ]; see `Fit.risk`."""
    return _ask(_limits, key, model, "risk", scale, options, gammas=gammas, lams=lams, at=at)


def survival(key: Key, model: Model, times: Any, gammas: Any, lams: Any, **options: Any) -> Limits:
    """Each arm's survival, [arm, time, Γ, Λ]."""
    return _ask(
        _limits, key, model, "survival", SCALES[0], options, times=times, gammas=gammas, lams=lams
    )


def frontier(
    key: Key, model: Model, tau: Any, gammas: Any, lams: Any, *, null: Any = 0.0, at: Any = None,
    scale: str = "difference", **options: Any,
) -> Regions:  # fmt: skip
    """Where the hull holds `null`, [Γ, Λ], or [τ, Γ, Λ] for several levels; see `Fit.frontier`.

    `tau` may also be "ate" or "risk". The grids are used as they are, so start both at 1.
    """
    kind, taus = _about(tau)
    given = {"taus": taus, "gammas": gammas, "lams": lams, "null": null, "at": at}
    return _ask(_frontier, key, model, kind, scale, options, **given)


def breakdown(
    key: Key, model: Model, tau: Any, *, null: Any = 0.0, at: Any = None,
    scale: str = "difference", **options: Any,
) -> Breakdown:  # fmt: skip
    """The least bias that breaks the conclusion, [3] or [τ, 3]; the arguments are `frontier`'s."""
    kind, taus = _about(tau)
    return _ask(_frontier, key, model, kind, scale, options, taus=taus, null=null, at=at)
