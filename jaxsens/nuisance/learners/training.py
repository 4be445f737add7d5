"""One fold's network fit.

The device's programs see batches, never the sample, so one program serves every data set.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware

from ...runtime import random
from ...runtime.arrays import Array, in_chunks, loop, namespace, padded, rung, traced
from ...runtime.programs import program
from ...runtime.random import Key
from ..folds import Task
from .losses import LOSSES

MIN_HOLDOUT, _MAX_HOLDOUT = 40, 8192
_ROUND = 20  # Steps in one call.
_PATIENCE = 8
_LASSO, _DECAY = 0.04, 0.02
_AVERAGING = 0.05
_LEAST_FEATURES = 32
_KEPT_VALUES, _AT_ONCE = 1 << 24, 1 << 16
_EDITION = 1  # Raise it when the network or its linear model changes, so saved weights go unused.


@dataclass(frozen=True)
class Model:
    """All that shapes a network's programs.

    Attributes:
        loss: its name in `LOSSES`.
        network: the user's module, in place of the built-in one with `hidden` widths.
    """

    loss: str
    hidden: tuple[int, ...]
    network: Callable[..., Any] | None = None

    @property
    def private(self) -> bool:
        return self.network is not None

    @property
    def outputs(self) -> int:
        return LOSSES[self.loss].outputs

    def features(self, x: Array) -> Array:
        """The network's inputs: covariates with outliers tamed, and for ours their hinges too."""
        xp = namespace(x)
        x = 3 * xp.sign(x) * xp.log((xp.abs(x) + xp.sqrt(x**2 + 9)) / 3)
        if self.private:
            return x
        return xp.concatenate([x, xp.abs(x) - 0.8, 2 * xp.clip(x, -1, 1) - 1.4 * x], axis=1)

    def layer_shapes(self, features: int) -> list[tuple[int, ...]]:
        """Each layer's kernel, then its bias."""
        sizes = [
            (features, 2 * self.hidden[0] + self.outputs),
            *pairwise((*self.hidden, self.outputs)),
        ]
        return [shape for size in sizes for shape in (size, size[1:])]

    def predict(self, params: Array, features: Array) -> Array:
        from .network import Perceptron, flatten

        if self.private:
            build = flatten(self.network, features.shape[1], self.outputs, jax.random.key(0))[1]
            return build(params)(features).astype(features.dtype)
        shapes = self.layer_shapes(features.shape[1])
        parts = jnp.split(params, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return Perceptron([w.reshape(s) for w, s in zip(parts, shapes, strict=True)])(features)


@program("small")
def _users_start(seed: Array, *, model: Model, features: int) -> Array:
    from .network import flatten

    key = jax.random.key(seed, impl="threefry2x32")
    return flatten(model.network, features, model.outputs, key)[0].astype(jnp.float32)


def _start(key: Key, model: Model, features: int, width: int) -> Array:
    """One flat vector of weights, whose output is zero. Padded inputs get none."""
    if model.private:
        return _users_start(random.bits(key, 1).reshape(()), model=model, features=features)
    shapes, parts = model.layer_shapes(features), []
    for number, shape in enumerate(shapes):
        values = random.normal(random.fold_in(key, number), shape) / shape[0] ** 0.5
        xp = namespace(values)
        if number == 0:
            values = xp.pad(
                values[:, : -model.outputs], ((0, width - features), (0, model.outputs))
            )
        parts.append(values.ravel() * (len(shape) == 2 and number < len(shapes) - 2))
    return xp.concatenate(parts)


class _Training(NamedTuple):
    """The weights, their running average, and Adam's two moments and count."""

    params: Array
    average: Array
    first: Array
    second: Array
    steps: Array


@program("hot")
def _train(state: _Training, features: Array, facts: Array, rates: Array, *, model: Model) -> Any:
    """A round of steps, one for each batch."""
    import optax

    learning_rate, strength = rates
    adam, loss = optax.scale_by_adam(), LOSSES[model.loss].function

    def step(state: _Training, batch: tuple[Array, Array]) -> tuple[_Training, None]:
        params = state.params
        fit = jax.grad(lambda params: loss(model.predict(params, batch[0]), batch[1]).mean())(
            params
        )
        slope = fit + strength * (_LASSO * jnp.sign(params) + _DECAY * params)
        move, after = adam.update(slope, optax.ScaleByAdamState(state.steps, *state[2:4]))
        params = params - learning_rate * move
        average = optax.incremental_update(params, state.average, _AVERAGING)
        return _Training(params, average, after.mu, after.nu, after.count), None

    return jax.lax.scan(step, state, (features, facts))[0]


@program("small")
def _predict(params: Array, features: Array, facts: Array, *, model: Model) -> tuple[Array, Array]:
    """The outputs, and each row's loss."""
    outputs = model.predict(params, features)
    return outputs, LOSSES[model.loss].function(outputs, facts)


class _Search(NamedTuple):
    training: _Training
    best: Array
    best_loss: Array
    best_round: Array
    round: Array


def _rows_like(weight: Array, count: int) -> Array:
    """`count` rows, spread in proportion to `weight`, so that batches need no weights."""
    xp = namespace(weight)
    total = xp.cumsum(weight, dtype=float)
    places = (xp.arange(count) + 0.5) / count * total[-1]
    return xp.minimum(xp.searchsorted(total, places, "right"), total.size - 1)


@dataclass(frozen=True)
class Trainer:
    """Learns, one fold at a time, what a linear model has missed."""

    model: Model
    task: Task
    learning_rate: float
    max_steps: int

    def _features(self, x: Array) -> Array:
        features = self.model.features(x)
        if traced(features) or self.model.private:
            return features
        return padded(features, len(features), rung(features.shape[1], _LEAST_FEATURES))

    @cached_property
    def _kept(self) -> Array:
        """All rows' inputs, if they are few enough to keep."""
        return self._features(self.task.x) if self.task.x.size * 6 < _KEPT_VALUES else None

    def _inputs(self, rows: Any) -> Array:
        if traced(self.task.x) or self._kept is None:
            return self._features(self.task.x[rows])
        return self._kept[rows] if isinstance(rows, slice) else self._kept.take(rows, axis=0)

    def _predictor(self, rows: Any, facts: Array) -> Callable[[Array], tuple[Array, Array]]:
        """From weights to the outputs and the losses at these rows."""
        if traced(facts):
            parts = self._inputs(rows), facts[rows]
            return lambda params: _predict(params, *parts, model=self.model)
        rows, again = np.unique(rows, return_inverse=True)
        parts = self._inputs(rows), facts[rows]
        size, block = rows.size, 1 << 16 if hardware.accelerated() else 512
        blocks = [
            [padded(p[start : start + block], block) for p in parts]
            for start in range(0, size, block)
        ]

        def predict(params: Array) -> tuple[Array, Array]:
            found = [_predict(params, *part, model=self.model) for part in blocks]
            outputs, losses = (np.concatenate(part)[again] for part in zip(*found, strict=True))
            return outputs, losses

        return predict

    def _search(self, key: Key, facts: Array, weight: Array, enough: Array) -> tuple[Array, Array]:
        """The weights that do best on holdout rows, and how far to trust them, from 0 to 1."""
        xp, task, loss = namespace(weight), self.task, LOSSES[self.model.loss].function
        n, held = task.size, weight * task.holdout
        init_key, batch_key = random.split(key)
        batch, pool = 128 if n < 50_000 else 256, _rows_like(weight * ~task.holdout, 4 * n)
        # A large sample overfits slowly, so its holdout rows are looked at half as often.
        turns = 1 if n < 5_000 else 2
        count = min(n // 5 + 1, _MAX_HOLDOUT)
        check = _rows_like(held, count)
        checked = self._predictor(check, facts)
        # Penalties fade as the rows grow, as a fixed prior would.
        rates = xp.asarray([self.learning_rate, (weight.sum() + 1) ** -0.5], np.float32)

        def one_round(state: _Search) -> _Search:
            draws = random.uniform(random.fold_in(batch_key, state.round), (turns, _ROUND * batch))
            training = state.training
            for rows in pool[xp.minimum((draws * pool.size).astype(np.int32), pool.size - 1)]:
                batches = (
                    v.reshape(_ROUND, batch, -1)
                    for v in (self._inputs(rows), xp.take(facts, rows, axis=0))
                )
                training = _train(training, *batches, rates, model=self.model)
            value = checked(training.average)[1].mean()
            now, better = state.round + 1, value < state.best_loss
            pairs = zip((training.average, value, now), state[1:4], strict=True)
            best, best_loss, best_round = (xp.where(better, *pair) for pair in pairs)
            return _Search(training, best, best_loss, best_round, now)

        def improving(state: _Search) -> Array:
            patience = _PATIENCE + state.best_round // 3
            fresh = state.round - state.best_round < patience
            return enough & fresh & (state.round * turns * _ROUND < self.max_steps)

        used = self.model.features(task.x[:1]).shape[1]
        start, zero = (
            _start(init_key, self.model, used, self._inputs(slice(1)).shape[1]),
            xp.int32(0),
        )
        training = _Training(start, start, 0 * start, 0 * start, xp.asarray(zero))
        best = loop(
            improving, one_round, _Search(training, start, xp.float32(np.inf), zero, zero)
        ).best
        outputs, losses = checked(best)
        gain = loss(0 * outputs, facts[check]) - losses
        # The best of many looks flatters the network, so its gain must stand out from noise.
        score = gain.mean() * xp.sqrt(xp.minimum(held.sum(), count)) / (gain.std() + 1e-12)
        return best, xp.clip((score - 0.5) / 1.5, 0, 1).astype(np.float32)

    def _recall(self, key: Key, facts: Array, weight: Array) -> tuple[Array, Array]:
        """`_search`, unless the task has kept its answer."""
        task, kept = self.task, self.task.networks
        if kept is None or self.model.private:
            return self._search(key, facts, weight, True)
        about = _EDITION, self.model, self.learning_rate, self.max_steps, task.name, key
        name = hashlib.sha256(repr(about).encode() + weight[: task.rows].tobytes()).hexdigest()[:24]
        if name not in kept:
            kept[name] = np.append(*self._search(key, facts, weight, True))
        return kept[name][:-1], kept[name][-1]

    def correction(
        self, key: Key, facts: Array, weight: Array, wanted: Array
    ) -> tuple[Array, Array]:
        """[n, outputs], zero unless it helps on holdout rows; and whether there were enough.

        `facts` [n, k] are what the loss needs to know of each row. Rows that are not `wanted`
        may be left at zero.
        """
        # So few rows would vouch for an overfitted network by chance, so none is trained.
        enough, facts = (weight * self.task.holdout).sum() >= MIN_HOLDOUT, facts.astype(np.float32)
        if traced(weight):
            best, trust = self._search(key, facts, weight, enough)
            found = in_chunks(lambda r: self._predictor(r, facts)(best)[0], len(weight), _AT_ONCE)
            return jnp.where(enough & (trust > 0), trust * found, 0), enough
        found, rows = (
            np.zeros((len(weight), self.model.outputs), np.float32),
            np.flatnonzero(wanted),
        )
        best, trust = self._recall(key, facts, weight) if enough else (None, 0)
        if trust > 0:
            for part in np.split(rows, range(_AT_ONCE, rows.size, _AT_ONCE)) if rows.size else ():
                found[part] = trust * self._predictor(part, facts)(best)[0]
        return found, enough
