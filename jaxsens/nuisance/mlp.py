"""The default learner: a penalised linear model, corrected by a Flax network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import InputError, check_count, check_share
from ..runtime.compiling import compiled
from .folds import Outcome, Task
from .linear import LocationScale, fit_location_scale, location_scale_cdf, read_tables
from .regression import logistic, mean, ridge, spread

_KNOTS = (-9.0, -1.3, -0.6, 0.0, 0.6, 1.3, 9.0)
_HEAD = len(_KNOTS) + 1  # A location, a log scale and a log slope for each segment.
_FAR = 6.0


def _normal_cdf(z: Array) -> Array:
    return 0.5 + 0.5 * jax.lax.erf(z * 0.5**0.5)


def _normal_quantile(share: Array) -> Array:
    # Coarser in the far tails than ndtri, and a fraction of its compile time.
    return 2**0.5 * jax.lax.erf_inv((2 * share - 1).astype(jnp.float32))


def _probit(head: Array, score: Array) -> Array:
    """Φ⁻¹ of the conditional CDF: piecewise linear in `score`, with positive slopes."""
    slopes = jnp.exp(jnp.clip(head[..., 2:], -4, 4))
    low, high = (jnp.array(ends, head.dtype) for ends in (_KNOTS[:-1], _KNOTS[1:]))
    lengths = jnp.clip(score[..., None], low, high) - jnp.clip(0, low, high)
    bent = sum(slopes[..., k, None] * lengths[..., k] for k in range(low.size))
    return (bent - head[..., :1]) * jnp.exp(-jnp.clip(head[..., 1:2], -4, 4))


def _own_arm(values: Array, treatment: Array) -> Array:
    return jnp.where(treatment[:, None] == 1, values[:, 1], values[:, 0])


def _interval_loss(head: Array, ends: Array) -> Array:
    """-log P(the outcome's place between thresholds), which is exact for atoms too."""
    below = _normal_cdf(_probit(head, ends))
    return -jnp.log(jnp.maximum(below[:, 1] - below[:, 0], 0) + 1e-5)


def _normal_scores(outcome: Outcome, weight: Array) -> tuple[Array, Array, Array]:
    """On the probit scale of each arm's own CDF: thresholds, each row's interval, its mean."""
    mass = jnp.zeros((2, outcome.cuts.size + 1), weight.dtype)
    total = jnp.cumsum(mass.at[outcome.treatment, outcome.rank].add(weight), axis=1)
    rows = jnp.maximum(total[:, -1:], 1e-12)
    share = jnp.pad(total / rows, ((0, 0), (1, 0)))
    scores = jnp.clip(_normal_quantile(jnp.clip(share, 0, 1)), -_FAR, _FAR)
    middle = -jnp.diff(jnp.exp(-(scores**2) / 2) / (2 * jnp.pi) ** 0.5) / jnp.maximum(
        jnp.diff(share), 1e-9
    )
    ends = scores[outcome.treatment[:, None], outcome.rank[:, None] + jnp.arange(2)]
    edge = 0.5 / (rows + 1)
    parts = (
        _normal_quantile(jnp.clip(share[:, 1:-1], edge, 1 - edge)),
        ends,
        middle[outcome.treatment, outcome.rank],
    )
    thresholds, ends, middle = (part.astype(jnp.float32) for part in parts)
    return thresholds, ends, middle


def _match_marginals(heads: Array, thresholds: Array, treatment: Array, weight: Array) -> Array:
    """Move the thresholds' scores so that each arm's mean prediction is its observed CDF."""
    points = jnp.linspace(-5, 5, 41, dtype=heads.dtype)
    below = _normal_cdf(_probit(_own_arm(heads, treatment), points))

    def one_arm(arm: Array, scores: Array) -> Array:
        share = mean(below, jnp.where(treatment == arm, weight, 0))
        implied = jax.lax.cummax(_normal_quantile(jnp.clip(share, 1e-6, 1 - 1e-6))) + 1e-4 * points
        return jnp.interp(scores, implied, points)

    return jax.lax.cummax(jax.vmap(one_arm)(jnp.arange(2), thresholds), 1)


def _linear_heads(x: Array, treatment: Array, score: Array, weight: Array) -> Array:
    """[n, 2, head]: a regression that the arms share, and each arm's departure from it."""
    shared, _ = ridge(x, score, weight)
    arms = jnp.where(treatment == jnp.arange(2)[:, None], weight, 0)
    location = shared + jax.vmap(lambda w: ridge(x, score - shared, w)[0])(arms)
    residual = score - jnp.where(treatment == 1, location[1], location[0])
    size = jnp.sqrt(jax.vmap(lambda w: mean(residual**2, w))(arms) + 1e-3)
    scale = size[:, None] * spread(x, residual / size[treatment], weight)
    head = jnp.stack([location.T, jnp.log(scale.T)], axis=-1)
    return jnp.pad(head, ((0, 0), (0, 0), (0, _HEAD - 2)))


def _linear_share(
    heads: Array, thresholds: Array, linear: LocationScale, outcome: Outcome, weight: Array
) -> Array:
    """The share of the location-scale model in the mixture with the least squared error."""
    arm, count = outcome.treatment, outcome.cuts.size
    some = (2 * jnp.arange(12) + 1) * count // 24
    ours = _normal_cdf(_probit(_own_arm(heads, arm), thresholds[:, some][arm]))
    location, scale = (_own_arm(part[..., None], arm) for part in linear[:2])
    gap = read_tables(linear.table, arm[:, None], (outcome.cuts[some] - location) / scale) - ours
    miss = (outcome.rank[:, None] <= some) - ours
    # A few rows' worth of pull towards an even mix steadies a small holdout.
    total = mean(jnp.stack([gap * miss, gap * gap], 1).mean(-1), weight)
    pull = 0.1 / (weight.sum() + 1)
    return jnp.clip((total[0] + pull / 2) / (total[1] + pull), 0, 1)


@dataclass(frozen=True)
class MLP:
    """The `mlp` learner.

    Args:
        hidden: the layers' widths; by default one of 32, or two of 64 from 50,000 rows on.
        learning_rate: for Adam.
        max_steps: the most gradient steps; early stopping usually ends training sooner.
        network: your own Flax NNX module class, or any function called as
            `network(inputs, outputs, rngs=rngs)` that returns a module from
            [rows, inputs] to [rows, outputs]. It replaces `hidden`, and runs in eval mode.
    """

    hidden: tuple[int, ...] | None = None
    learning_rate: float = 0.01
    max_steps: int = 3000
    network: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.hidden is not None:
            widths = tuple(check_count("each hidden width", w, 1, 4096) for w in self.hidden)
            check_count("the number of hidden layers", len(widths), 1, 16)
            object.__setattr__(self, "hidden", widths)
        check_share("learning_rate", self.learning_rate)
        check_count("max_steps", self.max_steps, 1, 10**7)
        if self.network is not None and not callable(self.network):
            raise InputError("network must be a Flax module class, or a function that makes one.")

    def _correction(
        self, key: Array, task: Task, weight: Array, outputs: int, loss: Callable[..., Array]
    ) -> Array:
        # Flax and optax take a second to import, which the other learners need not pay.
        from .training import Perceptron, fit_correction

        hidden = self.hidden or ((32,) if task.rows < 50_000 else (64, 64))
        network = self.network or partial(Perceptron, hidden=hidden)
        settings = self.learning_rate, self.max_steps
        return fit_correction(key, network, task, outputs, loss, weight, *settings)

    @compiled("self")
    def probability(self, key: Array, task: Task, label: Array) -> Array:
        sign = jnp.where(label, -1, 1).astype(jnp.float32)

        def one_fold(key: Array, weight: Array) -> Array:
            odds = logistic(task.x, label, weight.astype(jnp.float32))

            def loss(correction: Array, rows: Array) -> Array:
                return jax.nn.softplus(sign[rows] * (odds[rows] + correction[:, 0]))

            return odds + self._correction(key, task, weight, 1, loss)[:, 0]

        return jax.nn.sigmoid(task.own_fold(task.each_fold(key, one_fold)))

    @compiled("self")
    def cdf(self, key: Array, task: Task, outcome: Outcome) -> Array:
        # Bends in the shape are rarely needed, so they move more slowly than the rest.
        pace = jnp.where(jnp.arange(_HEAD) < 1, 1, 0.3).astype(jnp.float32)

        def per_arm(correction: Array) -> Array:
            shared, contrast = correction[:, None, :_HEAD], correction[:, None, _HEAD:]
            return pace * (shared + jnp.array([[-0.5], [0.5]], jnp.float32) * contrast)

        def one_fold(key: Array, weight: Array) -> tuple[Array, Array, LocationScale, Array]:
            arm, single = outcome.treatment, weight.astype(jnp.float32)
            thresholds, ends, middle = _normal_scores(outcome, weight)
            base = _linear_heads(task.x, arm, middle, single)
            own = _own_arm(base, arm)

            def loss(correction: Array, rows: Array) -> Array:
                return _interval_loss(
                    own[rows] + _own_arm(per_arm(correction), arm[rows]), ends[rows]
                )

            heads = base + per_arm(self._correction(key, task, weight, 2 * _HEAD, loss))
            thresholds = _match_marginals(heads, thresholds, arm, single)
            linear = fit_location_scale(task.x, outcome, weight)
            share = _linear_share(heads, thresholds, linear, outcome, single * task.holdout)
            return heads, thresholds, linear, share

        heads, thresholds, linear, share = task.each_fold(key, one_fold)
        scores = thresholds.swapaxes(0, 1)[:, task.fold]
        ours = _normal_cdf(_probit(task.own_fold(heads).swapaxes(0, 1), scores))
        share = share[task.fold, None]
        return (1 - share) * ours + share * location_scale_cdf(task, linear, outcome.cuts)
