"""Some methods on a block of replications: one program on the devices, or a loop on the host."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxsens_kernels.blocks import split

from ...nuisance.plans import describe
from ...runtime.programs import compiled_once, text_of
from ...runtime.random import device_key
from ...runtime.threads import computing
from ..design import Data, Method, Sweep
from ..scoring.oracle import Oracle
from ..scoring.replicate import Replication, Results, unusable
from . import drawing
from .devices import shard
from .drawing import Bound, Fixed
from .store import Block


class Setting(NamedTuple):
    """A sweep at one size and grid point.

    Attributes:
        counts: what the draws' shapes depend on.
    """

    sweep: Sweep
    size: tuple[int, int]
    draw: Bound
    counts: Fixed
    truth: Oracle | None

    @property
    def shared(self) -> Any:
        """What a program takes as arguments, so that it serves every grid point."""
        key = jax.random.key_data(device_key(self.sweep.seed, 4))
        return jax.device_get(key), self.draw.numbers, self.truth

    def _replication(self, data: Any, keys: Any, numbers: Any, truth: Any) -> Replication:
        if isinstance(data, Data):
            drawing.check_rows(data, self.size)
        law = self.sweep.design.truth
        law = law and partial(law, **dict(self.draw.call.fixed), **numbers)
        return Replication(self.sweep, data, keys, truth, law)

    def traced(self, methods: Sequence[Method], number: Any, shared: Any) -> list[Results]:
        data_key, *keys = _keys(shared[0], number)
        data = drawing.checked(self.draw.call(data_key, shared[1]))
        if not isinstance(data, Data):
            data = drawing.with_fields(data, **dict(self.counts))
        replication = self._replication(data, keys, *shared[1:])
        return [replication.results(method, keys[1]) for method in methods]

    def on_device(self, method: Method) -> bool:
        if not self.draw.on_device:
            return False
        if method.analysis is not None:
            return drawing.traces(partial(self.traced, [method]), np.int32(0), self.shared)
        x = jax.eval_shape(self.draw.call.jitted, device_key(0, 3), self.draw.numbers)
        x = drawing.checked(x).x
        return method._plan().to_trace(1 if x is None else max(x.shape[-1], 1)) is not None

    def on_host(self, methods: Sequence[Method], index: np.ndarray) -> list[Block]:
        """An exception in a method costs it that replication alone."""
        rows: list[list[dict[str, Any]]] = [[] for _ in methods]
        for number in index:
            data_key, *keys = _keys(self.shared[0], number)
            seeds = [tuple(jax.random.key_data(key).tolist()) for key in keys]
            try:
                data, problem = drawing.on_host(self.draw, data_key), None
            except Exception as error:
                data, problem = None, error
            replication = self._replication(data, seeds, self.draw.numbers, self.truth)
            for method, own in zip(methods, rows, strict=True):
                own.append(_attempt(replication, method, keys[1], problem))
        return [_stacked(own) for own in rows]


def _keys(seed: Any, number: Any) -> list[jax.Array]:
    """For the data, the fit and the draws. Every size, grid point and method gets the same."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return list(jax.random.split(jax.random.fold_in(key, number), 3))


def _attempt(replication: Replication, method: Method, key: Any, problem: Any) -> dict[str, Any]:
    if problem is None:
        try:
            with computing():
                return jax.device_get(replication.results(method, key)) | {"error": ""}
        except Exception as error:
            problem = error
    return unusable(replication.sweep) | {"error": f"{type(problem).__name__}: {problem}"[:500]}


def _stacked(rows: list[dict[str, Any]]) -> Block:
    """A replication that failed lacks the scores of the process."""
    names, nothing = dict.fromkeys(k for row in rows for k in row), np.nan * rows[0]["reliable"]
    return {name: np.array([row.get(name, nothing) for row in rows]) for name in names}


def make_step(setting: Setting, methods: Sequence[Method], mesh: Mesh, batch: int) -> Any:
    """The jitted function from (`batch` numbers for each device, `shared`) to their results."""

    def some(index: jax.Array, shared: Any) -> Any:
        one = partial(setting.traced, methods, shared=shared)
        if batch > 1:
            return jax.vmap(one)(index)
        return jax.tree.map(lambda values: jnp.asarray(values)[None], one(index[0]))

    return jax.jit(shard(some, mesh))


def _description(setting: Setting, methods: Sequence[Method]) -> str:
    """All that a step depends on, with the design as its lowered program.

    It is empty if a method holds the user's code too, which only the whole step's text shows.
    """
    sweep, (_, numbers, _) = setting.sweep, setting.shared
    learners = [v for method in methods for v in method._plan().learners]
    if any(m.analysis for m in methods) or any(describe(v)["kind"] == "custom" for v in learners):
        return ""

    def design(key: Any, numbers: Any, cuts: Any) -> Any:
        data = setting.draw.call(key, numbers)
        if not sweep.diagnostics:
            return data
        return data, setting._replication(drawing.checked(data), (0, 0), numbers, None).law_at(cuts)

    text = text_of(jax.jit(design).lower(device_key(0, 3), numbers, sweep.design.thresholds))
    unused = "design", "sizes", "methods", "replications", "seed", "grid"
    about = {f.name: getattr(sweep, f.name) for f in fields(sweep) if f.name not in unused}
    about |= {k: v for k, v in vars(sweep.design).items() if not callable(v) and k != "population"}
    shapes = jax.tree.map(jax.typeof, setting.shared)
    plain = jax.tree.map(lambda v: v.tolist() if hasattr(v, "tolist") else v, about)
    return text and repr((text, plain, methods, setting.size, setting.counts, shapes))


def _compiled(setting: Setting, methods: Sequence[Method], mesh: Mesh, batch: int) -> Any:
    index, about = np.zeros(mesh.size * batch, np.int32), _description(setting, methods)
    lower = partial(make_step(setting, methods, mesh, batch).lower, index, setting.shared)
    return compiled_once(lower, list(mesh.devices.flat), about and f"{about} × {batch}")


def batch_size(todo: int, most: int, devices: int) -> int:
    """One program serves all batches, so they are made equal and the last needs little padding."""
    return split(-(-todo // devices), most)[1]


class Programs:
    """Compiles each program once. Grid points that differ in numbers alone share one."""

    def __init__(self, mesh: Mesh, batch: int | None):
        self.mesh, self.batch = mesh, batch
        self.ready: dict[Any, tuple[Any, int]] = {}

    def _build(self, setting: Setting, methods: Sequence[Method], todo: int) -> tuple[Any, int]:
        """By default as many as fit in half a device's memory; a CPU is fastest with one."""
        device, most = self.mesh.devices.flat[0], self.batch or 1
        memory = (
            None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
        )
        if memory and not self.batch:
            needs = _compiled(setting, methods, self.mesh, 1).memory_analysis().temp_size_in_bytes
            most = int(np.clip(memory // (2 * needs + 1), 1, 256))
        batch = batch_size(todo, most, self.mesh.size)
        return _compiled(setting, methods, self.mesh, batch), batch * self.mesh.size

    def runner(
        self, setting: Setting, methods: Sequence[Method], todo: int
    ) -> tuple[Callable[[np.ndarray], list[Block]], int]:
        """A function from replication numbers to each method's block, and its batch."""
        about = setting.draw.call, setting.counts, tuple(methods)
        if about not in self.ready:
            self.ready[about] = self._build(setting, methods, todo)
        (program, count), shared = self.ready[about], setting.shared
        x64 = setting.sweep.precision == "float64"

        def run(index: np.ndarray) -> list[Block]:
            with jax.enable_x64(x64):
                batches = np.resize(index, (-(-index.size // count), count))
                found = [jax.device_get(program(numbers, shared)) for numbers in batches]
            return list(jax.tree.map(lambda *parts: np.concatenate(parts)[: index.size], *found))

        return run, count
