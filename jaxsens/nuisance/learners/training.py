"""One fold's network fit.

The device's programs see batches, never the sample, so one program serves every data set.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsens_kernels import hardware

from ...runtime import random
from ...runtime.arrays import Array, distinct, namespace
from ...runtime.blocks import block_size, in_chunks, padded, rows_like, rung
from ...runtime.control import loop, maybe
from ...runtime.programs import program
from ...runtime.random import Key
from ..folds import Task
from .losses import LOSSES

MIN_HOLDOUT, _MAX_HOLDOUT = 40, 8192
_MIN_AFTER_TERMS = 120  # With fewer, what terms leave is too faint for a network to find.
_ROUND = 20  # Steps in one call.
_PATIENCE, _PATIENCE_AFTER_TERMS = 8, 3  # Terms have found the products, which take long.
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
        code: its `fingerprint`, so that an edit to it does not meet an old program.
    """

    loss: str
    hidden: tuple[int, ...]
    network: Callable[..., Any] | None = None
    code: str = field(default="", repr=False)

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

    return flatten(model.network, features, model.outputs, random.from_seed(seed))[0].astype(
        jnp.float32
    )


def _start(key: Key, model: Model, features: int, width: int) -> Array:
    """One flat vector of weights, whose output is zero. Padded inputs get none."""
    if model.private:
        return _users_start(random.seed(key), model=model, features=features)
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


class _Fold(NamedTuple):
    """One fold's training.

    Attributes:
        facts: [n, k], what the loss needs to know of each row.
        pool: rows to draw batches from; `check` has the holdout's.
        worth: the holdout's effective rows.
        rates: Adam's, and the penalties'.
        steps: the most to take.
        patience: how many rounds without a gain end it.
    """

    facts: Array
    pool: Array
    check: Array
    start: Array
    worth: Array
    rates: Array
    steps: Array
    patience: Array


Inputs = Callable[[Array], Array]  # From rows to their features.


def _predictor(model: Model, inputs: Inputs, facts: Array, rows: Array) -> Callable[[Array], Any]:
    """From weights to the outputs and the losses at these rows."""
    rows, again = distinct(rows)
    parts = inputs(rows), facts[rows]
    size = block_size(facts, _AT_ONCE if hardware.accelerated() else 512, rows.size)
    blocks = [[padded(p[k : k + size], size) for p in parts] for k in range(0, rows.size, size)]

    def predict(params: Array) -> list[Array]:
        found = [_predict(params, *block, model=model) for block in blocks]
        xp = namespace(found)
        return [xp.concatenate(part)[: rows.size][again] for part in zip(*found, strict=True)]

    return predict


def _search(key: Key, model: Model, inputs: Inputs, fold: _Fold, size: int) -> tuple[Array, Array]:
    """The weights that do best on holdout rows, and how far to trust them, from 0 to 1."""
    xp, facts, pool = namespace(fold), fold.facts, fold.pool
    # A large sample overfits slowly, so its holdout rows are looked at half as often.
    batch, turns = 128 if size < 50_000 else 256, 1 if size < 5_000 else 2
    checked = _predictor(model, inputs, facts, fold.check)

    def one_round(state: _Search) -> _Search:
        draws = random.uniform(random.fold_in(key, state.round), (turns, _ROUND * batch))
        training = state.training
        for rows in pool[xp.minimum((draws * pool.size).astype(np.int32), pool.size - 1)]:
            batches = (v.reshape(_ROUND, batch, -1) for v in (inputs(rows), facts.take(rows, 0)))
            training = _train(training, *batches, fold.rates, model=model)
        value = checked(training.average)[1].mean()
        now, better = state.round + 1, value < state.best_loss
        pairs = zip((training.average, value, now), state[1:4], strict=True)
        best, best_loss, best_round = (xp.where(better, *pair) for pair in pairs)
        return _Search(training, best, best_loss, best_round, now)

    def improving(state: _Search) -> Array:
        fresh = state.round - state.best_round < fold.patience + state.best_round // 3
        return fresh & (state.round * turns * _ROUND < fold.steps)

    start, zero = fold.start, xp.int32(0)
    training = _Training(start, start, 0 * start, 0 * start, xp.asarray(zero))
    best = loop(improving, one_round, _Search(training, start, xp.float32(np.inf), zero, zero)).best
    outputs, losses = checked(best)
    gain = LOSSES[model.loss].function(0 * outputs, facts[fold.check]) - losses
    # The best of many looks flatters the network, so its gain must stand out from noise.
    score = gain.mean() * xp.sqrt(xp.minimum(fold.worth, fold.check.size)) / (gain.std() + 1e-12)
    return best, xp.clip((score - 0.5) / 1.5, 0, 1).astype(np.float32)


@program("hot")
def _search_at_once(seed: Array, features: Array, fold: _Fold, *, model: Model, size: int) -> Any:
    """`_search` and every row's outputs. An accelerator would otherwise wait at each round."""
    best, trust = _search(random.from_seed(seed), model, lambda rows: features[rows], fold, size)
    return best, trust, model.predict(best, features)


@dataclass(frozen=True)
class Trainer:
    """Learns, one fold at a time, what a linear model has missed, or one with terms."""

    model: Model
    task: Task
    learning_rate: float
    max_steps: int
    after_terms: bool = False

    def _features(self, x: Array) -> Array:
        features = self.model.features(x)
        width = features.shape[1]
        if self.model.private:
            return features
        return padded(features, len(features), block_size(x, rung(width, _LEAST_FEATURES), width))

    @cached_property
    def _kept(self) -> Array:
        """All rows' inputs, if they are few enough to keep. A trace works them out as it goes."""
        x = self.task.x
        return self._features(x) if x.size * 6 < block_size(x, _KEPT_VALUES, 0) else None

    def _inputs(self, rows: Array) -> Array:
        return self._features(self.task.x[rows]) if self._kept is None else self._kept.take(rows, 0)

    def _train(self, key: Key, facts: Array, weight: Array, enough: Array) -> tuple[Any, ...]:
        """The best weights, the trust in them, and the outputs if they came with those."""
        xp, task, model, at_once = namespace(weight), self.task, self.model, hardware.accelerated()
        size = block_size(weight, rung(task.size, 1024), task.size) if at_once else task.size
        (init_key, batch_key), held = random.split(key), weight * task.holdout
        used, width = model.features(task.x[:1]).shape[1], self._features(task.x[:1]).shape[1]
        fold = _Fold(
            facts,
            rows_like(weight * ~task.holdout, 4 * size),
            rows_like(held, min(size // 5 + 1, _MAX_HOLDOUT)),
            _start(init_key, model, used, width),
            xp.asarray(held.sum()),
            # Penalties fade as the rows grow, as a fixed prior would.
            xp.asarray([self.learning_rate, (weight.sum() + 1) ** -0.5], np.float32),
            xp.asarray(self.max_steps * enough.astype(np.int32)),
            xp.asarray(_PATIENCE_AFTER_TERMS if self.after_terms else _PATIENCE, np.int32),
        )
        if not at_once:
            return *_search(batch_key, model, self._inputs, fold, size), None
        rows = block_size(weight, rung(len(facts), 1024), len(facts))
        features, fold = (
            padded(self._features(task.x), rows),
            fold._replace(facts=padded(facts, rows)),
        )
        return _search_at_once(random.seed(batch_key), features, fold, model=model, size=size)

    def _recall(self, key: Key, facts: Array, weight: Array, enough: Array) -> tuple[Any, ...]:
        """`_train`, unless the task has kept its answer."""
        task, outputs = self.task, [None]
        if task.networks is None or self.model.private:
            return self._train(key, facts, weight, enough)

        def train() -> Array:
            best, trust, outputs[0] = self._train(key, facts, weight, enough)
            return np.append(best, trust)

        about = _EDITION, self.model, self.learning_rate, self.max_steps, task.name, key
        kept = task.recall((*about, *["after terms"] * self.after_terms), weight, train)
        return kept[:-1], kept[-1], outputs[0]

    def correction(self, key: Key, facts: Array, weight: Array, rows: Any) -> tuple[Array, Array]:
        """[rows, outputs], zero unless it helps on holdout rows; and whether there were enough.

        `facts` [n, k] are what the loss needs to know of each row.
        """
        # So few rows would vouch for an overfitted network by chance, so none is trained.
        least = _MIN_AFTER_TERMS if self.after_terms else MIN_HOLDOUT
        xp, enough = namespace(weight), (weight * self.task.holdout).sum() >= least
        facts, wanted = xp.asarray(facts, np.float32), xp.arange(len(weight))[rows]
        found = xp.zeros((wanted.size, self.model.outputs), np.float32)
        if not maybe(enough) or (self.after_terms and self.task.size < 6 * least):
            return found, enough
        best, trust, outputs = self._recall(key, facts, weight, enough)

        def predict(some: Any) -> Array:
            return _predictor(self.model, self._inputs, facts, wanted[some])(best)[0]

        if outputs is not None:
            found = outputs[: len(weight)][rows]
        elif wanted.size and maybe(trust > 0):
            found = in_chunks(predict, wanted.size, _AT_ONCE, like=weight)
        return xp.where(enough & (trust > 0), trust * found, 0), enough
