"""Independent pieces of work, spread over devices with no traffic between them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsens_kernels import Source, Target, one_step


def make_mesh(devices: Sequence[Any] | None) -> Mesh:
    return Mesh(np.array(jax.local_devices() if devices is None else devices), ("work",))


def shard(function: Callable[..., Any], mesh: Mesh, axis: int = 0) -> Callable[..., Any]:
    """Split `function(items, shared)` over its items, which land on the result's `axis`."""
    inputs, output = (PartitionSpec("work"), PartitionSpec()), PartitionSpec(*[None] * axis, "work")
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=output, check_vma=False)


@partial(jax.jit, static_argnames="mesh")
def _sharded(gammas: jax.Array, shared: Any, mesh: Mesh) -> jax.Array:
    padded = jnp.pad(gammas, (0, -gammas.size % mesh.size), mode="edge")

    def some(gammas: jax.Array, shared: Any) -> jax.Array:
        source, target, thresholds, lams, known = shared
        return one_step(source, target, thresholds, gammas, lams, known)

    return shard(some, mesh, axis=3)(padded, shared)[:, :, :, : gammas.size]


def sharded_one_step(
    source: Source,
    target: Target,
    thresholds: Any,
    gammas: Any,
    lams: Any,
    known_propensity: bool = False,
    *,
    devices: Sequence[Any] | None = None,
) -> jax.Array:
    """`kernels.one_step` with the Γ grid split over `devices`, by default this host's."""
    shared = source, target, jnp.asarray(thresholds), jnp.asarray(lams), known_propensity
    return _sharded(jnp.asarray(gammas), shared, make_mesh(devices))
