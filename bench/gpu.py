"""The main programs compiled for an NVIDIA H100, on a machine that need not have one.

    pip install --no-deps jax-cuda13-plugin==VERSION jax-cuda13-pjrt==VERSION  # JAX's own
    python bench/gpu.py [name ...]

It needs `ptxas` on the path. Nothing runs on a GPU, so there are no times or values: it gives
each program's scratch memory, kernels, loops, branches and callbacks. `waits` instead counts how
often a `Fit` waits for the device, by running the accelerator's path on the CPU.
"""

import os
import re
import sys
import time
import warnings
from functools import partial
from unittest import mock

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jaxsens
from jaxsens import engine, kernels
from jaxsens.runtime import programs
from jaxsens_kernels import hardware
from steps import shapes
from workloads.questions import fitted
from workloads.timing import even

H100 = """
gpu_device_info {
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 cuda_compute_capability: {major: 9}
  device_memory_size: 80000000000 memory_bandwidth: 3350000000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
platform_name: "CUDA" device_description_str: "H100"
runtime_version {major: 13} dnn_version_info {major: 9 minor: 12}
"""
PAIRS, GRID = (np.array([1, 2.0]), np.array([1, 1.5])), np.linspace(1, 3, 51)


def draw(key, n):
    x, there, noise = jax.random.normal(key, (3, n, 10))
    a = 1 * (noise[:, 0] < 0.4 * x[:, 0])
    return engine.Data(x, a, a + x[:, 0] + noise[:, 1], there + 0.1)


def effects(key, n=2000, learner="mlp", **options):
    model = engine.fit(key, draw(key, n), learner=learner)
    return engine.qte(key, model, [0.25, 0.5, 0.75], *PAIRS, **options)


def frontier(key):
    model = engine.fit(key, draw(key, 2000), learner="linear")
    return engine.frontier(key, model, 0.5, GRID, GRID), engine.breakdown(key, model, 0.5)


def many(key):
    return jax.vmap(partial(effects, n=500, learner="linear"))(jax.random.split(key, 256))


def on_nhefs(question, size, *about):
    """A question to a fitted model, on a square grid."""
    grid = tuple(even(size).values())
    model = jax.tree.map(np.asarray, fitted("linear").model)
    return lambda key, model: question(key, model, *about, *grid), jax.random.key(0), model


PROGRAMS = {
    "grid": lambda: (kernels.one_step, *shapes(1009, 413)),
    "million": lambda: (kernels.one_step, *shapes(500_000, 500_000)),
    "effects": lambda: (effects, jax.random.key(0)),
    "bootstrap": lambda: (partial(effects, method="bootstrap"), jax.random.key(0)),
    "frontier": lambda: (frontier, jax.random.key(0)),
    "many": lambda: (many, jax.random.key(0)),
    "quantile_limits": partial(on_nhefs, engine.qte, 51, [0.5]),
    "mean_limits": partial(on_nhefs, engine.ate, 21),
    "quantile_frontier": partial(on_nhefs, engine.frontier, 501, 0.5),
    "mean_frontier": partial(on_nhefs, engine.frontier, 201, "ate"),
}


def compiled(function, *arguments):
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    abstract = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=there), arguments
    )
    start = time.perf_counter()
    with hardware.tracing_for(True):
        program = jax.jit(function).lower(*abstract).compile()
    text = program.as_text()
    counted = {"kernels": " fusion(", "loops": " while(", "branches": " conditional("}
    return {
        "seconds to compile": round(time.perf_counter() - start),
        "GiB": round(program.memory_analysis().temp_size_in_bytes / 2**30, 2),
        **{name: text.count(mark) for name, mark in counted.items()},
        "counted steps": sum(map(int, re.findall(r'"known_trip_count":\{"n":"(\d+)"', text))),
        "callbacks": text.count("callback"),
    }


def waits():
    """For 2,000 + 2,000 rows and the default learner."""
    data = jax.device_get(draw(jax.random.key(0), 2000))
    source, target = (pd.DataFrame(x).add_prefix("x") for x in (data.x, data.target_x))
    source, found = source.assign(a=data.treatment, y=data.outcome), {}
    counter = mock.patch.object(programs, "_wait_for", wraps=programs._wait_for)
    with hardware.tracing_for(True), counter as waited:
        fit = jaxsens.fit(source, target, outcome="y", treatment="a", covariates=list(target))
        found["fit"] = waited.call_count
        fit.qte(gamma=PAIRS[0], lam=PAIRS[1])
        found["effects"] = waited.call_count - sum(found.values())
        fit.frontier()
        found["frontier"] = waited.call_count - sum(found.values())
    return found | {"all": waited.call_count}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    for name in sys.argv[1:] or [*PROGRAMS, "waits"]:
        print(name, waits() if name == "waits" else compiled(*PROGRAMS[name]()), flush=True)
