"""One fold's network fit, as a pure function that `vmap` can batch."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array
from jax.flatten_util import ravel_pytree

from .folds import Task

Network = Callable[..., nnx.Module]

_ROUND = 20  # Steps between looks at the holdout rows.
_PATIENCE = 8
_LASSO, _DECAY = 0.04, 0.02
_AVERAGING = 0.05
_MIN_HOLDOUT, _MAX_HOLDOUT = 40, 8192


class Perceptron(nnx.Module):
    """A SiLU network whose output starts at zero.

    Hinges of each input and a gated first layer let it find bends and interactions in
    the few steps that small samples allow.
    """

    def __init__(self, inputs: int, outputs: int, *, hidden: tuple[int, ...], rngs: nnx.Rngs):
        first = hidden[0]
        # One product gives the first layer, its gates and a direct path to the output.
        self.entry = nnx.Linear(3 * inputs, 2 * first + outputs, rngs=rngs)
        self.entry.kernel[...] = self.entry.kernel[...].at[:, 2 * first :].set(0)
        self.layers = nnx.List([nnx.Linear(a, b, rngs=rngs) for a, b in pairwise(hidden)])
        self.last = nnx.Linear(hidden[-1], outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.width = first

    def __call__(self, x: Array) -> Array:
        hinges = [jnp.abs(x) - 0.8, 2 * jnp.clip(x, -1, 1) - 1.4 * x]
        entry = self.entry(jnp.concatenate([x, *hinges], axis=-1))
        value, gate, direct = jnp.split(entry, [self.width, 2 * self.width], axis=-1)
        x = nnx.silu(value) * (1 + gate)
        for layer in self.layers:
            x = nnx.silu(layer(x))
        return self.last(x) + 0.3 * direct


class _State(NamedTuple):
    params: Any
    average: Any
    optimiser: Any
    best: Any
    best_loss: Array
    best_round: Array
    round: Array


def _rows_at(weight: Array) -> Callable[[Array], Array]:
    """Maps uniform draws to rows in proportion to `weight`, so batches need no weights."""
    total = jnp.cumsum(weight)
    return lambda u: jnp.minimum(jnp.searchsorted(total, u * total[-1], "right"), total.size - 1)


def fit_correction(
    key: Array,
    network: Network,
    task: Task,
    outputs: int,
    loss: Callable[[Array, Array], Array],
    weight: Array,
    learning_rate: float,
    max_steps: int,
) -> Array:
    """Learn what a linear model has missed; [n, outputs], zero unless it helps on holdout rows.

    `loss(correction, rows)` gives those rows' losses with the correction added to the model.
    """
    n, inputs, holdout = task.rows, task.x.shape[1], task.holdout
    # 3 arcsinh(x / 3) tames outlying covariates; written out, it compiles far faster.
    x = 3 * jnp.sign(task.x) * jnp.log((jnp.abs(task.x) + jnp.sqrt(task.x**2 + 9)) / 3)
    init_key, batch_key = jax.random.split(key)
    module = network(inputs, outputs, rngs=nnx.Rngs(init_key))
    module.eval()
    graph, net, *rest = nnx.split(module, nnx.Param, ...)
    # One flat vector makes the optimiser a single loop, which compiles several times faster.
    start, unflatten = ravel_pytree(net)
    batch = 128 if n < 50_000 else 256
    train_rows = _rows_at(jnp.where(holdout, 0, weight))
    held = jnp.where(holdout, weight, 0)
    # So few rows would vouch for an overfitted network by chance, so none is trained.
    enough = held.sum() >= _MIN_HOLDOUT
    count = min(n // 4 + 1, _MAX_HOLDOUT)
    check = _rows_at(held)((jnp.arange(count, dtype=held.dtype) + 0.5) / count)
    # Penalties fade as the rows grow, as a fixed prior would.
    strength = jax.lax.rsqrt(weight.sum() + 1).astype(x.dtype)

    def predict(params: Array, x: Array) -> Array:
        model: Any = nnx.merge(graph, unflatten(params), *rest, copy=True)
        return model(x).astype(x.dtype)

    def gradient(params: Array, rows: Array) -> Array:
        fit = jax.grad(lambda params: loss(predict(params, x[rows]), rows).mean())(params)
        return fit + strength * (_LASSO * jnp.sign(params) + _DECAY * params)

    adam = optax.adam(learning_rate)

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        params, average, optimiser = carry
        updates, optimiser = adam.update(gradient(params, rows), optimiser)
        params = optax.apply_updates(params, updates)
        return (params, optax.incremental_update(params, average, _AVERAGING), optimiser), None

    def one_round(state: _State) -> _State:
        draws = jax.random.uniform(
            jax.random.fold_in(batch_key, state.round), (_ROUND, batch), jnp.float32
        )
        (params, average, optimiser), _ = jax.lax.scan(step, state[:3], train_rows(draws))
        value = loss(predict(average, x[check]), check).mean()
        better, now = value < state.best_loss, state.round + 1
        best = jnp.where(better, average, state.best)
        best_loss = jnp.where(better, value, state.best_loss)
        return _State(
            params,
            average,
            optimiser,
            best,
            best_loss,
            jnp.where(better, now, state.best_round),
            now,
        )

    def improving(state: _State) -> Array:
        patience = _PATIENCE * (1 if n < 5_000 else 2) + state.best_round // 3
        fresh = state.round - state.best_round < patience
        return enough & fresh & (state.round * _ROUND < max_steps)

    zero = jnp.int32(0)
    first = _State(start, start, adam.init(start), start, jnp.float32(jnp.inf), zero, zero)
    correction = predict(jax.lax.while_loop(improving, one_round, first).best, x)
    both = jnp.arange(2, dtype=x.dtype)[:, None, None] * correction[check]
    gain = jnp.subtract(*jax.vmap(loss, (0, None))(both, check))
    # The best of many looks flatters the network, so its gain must stand out from noise.
    score = gain.mean() * jnp.sqrt(jnp.minimum(held.sum(), count)) / (gain.std() + 1e-12)
    trust = jnp.clip((score - 0.5) / 1.5, 0, 1).astype(x.dtype)
    return jnp.where(enough & (trust > 0), trust * correction, 0)
