"""The Flax side of the `mlp` learner. It is imported only when a program must be traced."""

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.flatten_util import ravel_pytree


class Perceptron(nnx.Module):
    """A SiLU network over given weights, laid out as `training.layer_shapes` says.

    Hinges of each input and a gated first layer let it find bends and interactions in
    the few steps that small samples allow.
    """

    def __init__(self, weights: list[Array]):
        self.kernels = nnx.List([nnx.Param(kernel) for kernel in weights[::2]])
        self.biases = nnx.List([nnx.Param(bias) for bias in weights[1::2]])

    def _layer(self, number: int, x: Array) -> Array:
        return x @ self.kernels[number][...] + self.biases[number][...]

    def __call__(self, features: Array) -> Array:
        last = len(self.kernels) - 1
        width = self.kernels[1].shape[0]
        # One product gives the first layer, its gates and a direct path to the output.
        value, gate, direct = jnp.split(self._layer(0, features), [width, 2 * width], axis=-1)
        x = nnx.silu(value) * (1 + gate)
        for number in range(1, last):
            x = nnx.silu(self._layer(number, x))
        return self._layer(last, x) + 0.3 * direct


def flatten(network: Any, inputs: int, outputs: int, key: Array) -> tuple[Array, Any]:
    """A user's module as a vector of weights, and a function from one to a module."""
    module = network(inputs, outputs, rngs=nnx.Rngs(key))
    module.eval()
    graph, net, *rest = nnx.split(module, nnx.Param, ...)
    start, unflatten = ravel_pytree(net)
    return start, lambda params: nnx.merge(graph, unflatten(params), *rest, copy=True)
