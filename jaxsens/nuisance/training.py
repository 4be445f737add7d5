"""One fold's network fit.

The device's programs see batches, never the sample, so one program serves every data set.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware

from ..runtime import random
from ..runtime.arrays import Array, in_chunks, loop, namespace, padded, rung, traced
from ..runtime.programs import program
from ..runtime.random import Key
from .folds import Task
from .losses import LOSSES

MIN_HOLDOUT, _MAX_HOLDOUT = 40, 8192
_ROUND = 20  # Steps between looks at the holdout rows.
_PATIENCE = 8
_LASSO, _DECAY = 0.04, 0.02
_AVERAGING = 0.05
_LEAST_FEATURES = 32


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


@program("small")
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
def _predict(params: Array, features: Array, *, model: Model) -> Array:
    return model.predict(params, features)


class _Search(NamedTuple):
    training: _Training
    best: Array
    best_loss: Array
    best_round: Array
    round: Array


def _rows_at(weight: Array) -> Callable[[Array], Array]:
    """Maps uniform draws to rows in proportion to `weight`, so batches need no weights."""
    xp = namespace(weight)
    total = xp.cumsum(weight, dtype=float)
    return lambda u: xp.minimum(xp.searchsorted(total, u * total[-1], "right"), total.size - 1)


@dataclass(frozen=True)
class Trainer:
    """Learns, one fold at a time, what a linear model has missed."""

    model: Model
    task: Task
    learning_rate: float
    max_steps: int

    def _inputs(self, rows: Any) -> Array:
        features = self.model.features(self.task.x[rows])
        if traced(features) or self.model.private:
            return features
        return padded(features, len(features), rung(features.shape[1], _LEAST_FEATURES))

    def _outputs(self, params: Array, features: Array) -> Array:
        if traced(features):
            return self.model.predict(params, features)
        block = 1 << 16 if hardware.accelerated() else 1024

        def some(rows: slice) -> Array:
            part = features[rows]
            return _predict(params, padded(part, block), model=self.model)[: len(part)]

        return in_chunks(some, len(features), block)

    def correction(self, key: Key, facts: Array, weight: Array) -> tuple[Array, Array]:
        """[n, outputs], zero unless it helps on holdout rows; and whether there were enough.

        `facts` [n, k] are what the loss needs to know of each row.
        """
        xp, task, loss = namespace(weight), self.task, LOSSES[self.model.loss].function
        n, held, facts = task.rows, weight * task.holdout, facts.astype(np.float32)
        # So few rows would vouch for an overfitted network by chance, so none is trained.
        enough = held.sum() >= MIN_HOLDOUT
        nothing = xp.zeros((len(weight), self.model.outputs), np.float32)
        if xp is np and not enough:
            return nothing, enough
        init_key, batch_key = random.split(key)
        batch, train_rows = 128 if n < 50_000 else 256, _rows_at(weight * ~task.holdout)
        count = min(n // 4 + 1, _MAX_HOLDOUT)
        check = _rows_at(held)((xp.arange(count) + 0.5) / count)
        check_inputs, check_facts = self._inputs(check), facts[check]
        # Penalties fade as the rows grow, as a fixed prior would.
        rates = xp.asarray([self.learning_rate, (weight.sum() + 1) ** -0.5], np.float32)

        def one_round(state: _Search) -> _Search:
            draws = random.uniform(random.fold_in(batch_key, state.round), (_ROUND * batch,))
            rows = train_rows(draws)
            batches = (v.reshape(_ROUND, batch, -1) for v in (self._inputs(rows), facts[rows]))
            training = _train(state.training, *batches, rates, model=self.model)
            value = loss(self._outputs(training.average, check_inputs), check_facts).mean()
            now, better = state.round + 1, value < state.best_loss
            pairs = zip((training.average, value, now), state[1:4], strict=True)
            best, best_loss, best_round = (xp.where(better, *pair) for pair in pairs)
            return _Search(training, best, best_loss, best_round, now)

        def improving(state: _Search) -> Array:
            patience = _PATIENCE * (1 if n < 5_000 else 2) + state.best_round // 3
            fresh = state.round - state.best_round < patience
            return enough & fresh & (state.round * _ROUND < self.max_steps)

        used = self.model.features(task.x[:1]).shape[1]
        start, zero = _start(init_key, self.model, used, check_inputs.shape[1]), xp.int32(0)
        training = _Training(start, start, 0 * start, 0 * start, xp.asarray(zero))
        best = loop(
            improving, one_round, _Search(training, start, xp.float32(np.inf), zero, zero)
        ).best
        checked = self._outputs(best, check_inputs)
        gain = loss(0 * checked, check_facts) - loss(checked, check_facts)
        # The best of many looks flatters the network, so its gain must stand out from noise.
        score = gain.mean() * xp.sqrt(xp.minimum(held.sum(), count)) / (gain.std() + 1e-12)
        trust = xp.clip((score - 0.5) / 1.5, 0, 1).astype(np.float32)
        if xp is np and not trust > 0:
            return nothing, enough
        found = in_chunks(
            lambda rows: self._outputs(best, self._inputs(rows)), len(weight), 1 << 16
        )
        return xp.where(enough & (trust > 0), trust * found, 0), enough
