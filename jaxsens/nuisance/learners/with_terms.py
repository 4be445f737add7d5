"""The outcome's models and the hazards, with the terms that a `Finder` chooses."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array, namespace
from ...runtime.control import each, loop, scan
from ..folds import Outcome
from ..spells import Spells
from ..terms.finder import ROUNDS, Finder
from ..terms.least_squares import Fitted
from . import probit
from .linear import optimism
from .regression import mean, ridges_with
from .residual_tables import LocationScale, residual_table

_FEW_ROUNDS = 3
_ALIKE = 0.55  # The squared correlation of an outcome with its normal scores.


def _own(values: Array, arm: Array) -> Array:
    return namespace(values).where(arm == 1, values[1], values[0])


def outcome_models(
    finder: Finder, outcome: Outcome, score: Array, weight: Array
) -> tuple[Array, LocationScale, Array, Fitted]:
    """The probit model's heads; the location-scale model, its tables and its location's terms."""
    xp, arm = namespace(weight), outcome.treatment
    arms = (arm == xp.arange(2)[:, None]) * weight
    ridges = ridges_with(finder.task.x, arms)

    def one_scale(starts: tuple[Fitted, Fitted], now: tuple[Array, ...]) -> tuple[Any, Any]:
        which, y, rounds = now
        fitted, shared = finder.fit(("location", which), y, weight, start=starts[0], rounds=rounds)
        departure, spent = ridges(y - _own(shared, arm))
        location = shared + departure
        residual = y - _own(location, arm)
        usual = each(lambda w: mean(abs(residual), w), arms) + 1e-6
        # Gross outliers would otherwise set the slopes alone.
        size = xp.minimum(abs(residual) / usual[arm], 5)
        size = size / (mean(size, weight) + 1e-12)
        # Counted in units of its variance, the size can be fitted as a Poisson count is.
        unit = xp.maximum(mean((size - 1) ** 2, weight), 0.1)
        sized, log_scale = finder.poisson(
            ("scale", which), size / unit, 0 * size + 1 / unit, weight, 0 * size,
            start=starts[1], rounds=xp.minimum(rounds, _FEW_ROUNDS - 1),
        )  # fmt: skip
        scale = usual[:, None] * xp.exp(log_scale.clip(-2, 2))
        rows = arms.sum(1)
        spent = spent + fitted.spent * rows / (rows.sum() + 1e-12)
        parts = location, scale, residual / _own(scale, arm), optimism(rows, spent), fitted
        return (fitted, sized), parts

    # The normal scores begin with the outcome's own terms, so they need few rounds; but under a
    # long tail the outcome shows little, and they do the searching.
    centred = [values - mean(values, weight) for values in (outcome.value, score)]
    alike = mean(centred[0] * centred[1], weight) ** 2
    light = alike > _ALIKE * mean(centred[0] ** 2, weight) * mean(centred[1] ** 2, weight)
    rounds = xp.where(light, *np.array([[ROUNDS, _FEW_ROUNDS], [1, ROUNDS]], np.int32))
    items = xp.arange(2), xp.stack([outcome.value, score]), rounds
    _, (location, scale, standard, enlarged, fitted) = scan(one_scale, (finder.empty,) * 2, items)
    tables = each(lambda w: residual_table(standard[0], w), arms)
    scale = scale * enlarged[..., None]
    spread = xp.sqrt(each(lambda w: mean(standard[1] ** 2, w), arms))[:, None] * scale[1]
    heads = probit.make_heads(location[1], xp.sqrt(spread**2 + 1e-3))
    first = Fitted(*(part[0] for part in fitted))
    return heads, LocationScale(location[0].T, scale[0].T), tables, first


def risks(finder: Finder, spells: Spells, weight: Array, linear: Array) -> tuple[Fitted, Array]:
    """Log risks [n, arm, period], from the linear model's, which stand if no term is found."""
    xp, flat = namespace(weight), 0 * linear

    def refit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        start, risk, turn = state
        own = spells.own(risk)[:, 0]
        exposure = spells.expected(risk, weight).sum(1) / xp.exp(own)
        role = "risk", turn
        found = finder.poisson(role, spells.event, exposure, weight, own, start=start)
        risk = xp.where(found.any, flat + found.predictor.T[..., None].clip(-6, 6), linear)
        return found.fitted, risk, xp.where(found.any, turn + 1, 2)

    # The baseline depends on the risks, so terms are fitted twice.
    fitted, risk, _ = loop(lambda state: state[2] < 2, refit, (finder.empty, linear, xp.int32(0)))
    return fitted, risk
