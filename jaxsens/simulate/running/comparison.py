"""The main programs on an accelerator and on the CPU: their values and their times."""

import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from ... import engine
from ...api.build import fit
from ...datasets import nhefs
from ...errors import AnalysisWarning, InputError
from ...runtime.progress import track

Scope = Callable[[], AbstractContextManager[Any]]
_PAIRS, _GRID = (np.array([1.0, 2.0]), np.array([1.0, 1.5])), np.linspace(1, 3, 51)
# In widths of the limits. Sums in another order can tip a close call, such as which term to add.
_MOST_APART = 0.1


def _numbers(result: Any) -> np.ndarray:
    if isinstance(result, pd.DataFrame):
        return np.asarray(result.iloc[:, -4:].T)
    return np.array([result.lower, result.upper, result.ci_lower, result.ci_upper])


def workloads() -> dict[str, Callable[[], Any]]:
    """On the demo's data. Each gives bounds and limits."""
    source, target = nhefs("intensity")
    roles: dict[str, Any] = {"outcome": "wt82_71", "treatment": "qsmk", "covariates": list(target)}
    numeric = ["sex", "age", "wt71", "smokeyrs"]
    data = engine.Data(source[numeric], source.qsmk, source.wt82_71, target[numeric])

    def analysis(key: jax.Array, learner: str, **options: Any) -> engine.Limits:
        return engine.qte(key, engine.fit(key, data, learner=learner), [0.5], *_PAIRS, **options)

    def dense_grid() -> pd.DataFrame:
        return (
            fit(source, target, learner="linear", **roles)
            .qte(0.5, gamma=_GRID, lam=_GRID)
            .to_frame()
        )

    many = jax.jit(jax.vmap(partial(analysis, learner="linear")))
    return {
        "fit, and effects on 51 × 51": dense_grid,
        "a network, in the engine": lambda: analysis(jax.random.key(0), "mlp"),
        "199 bootstrap refits": lambda: analysis(jax.random.key(0), "linear", method="bootstrap"),
        "64 analyses under vmap": lambda: many(jax.random.split(jax.random.key(0), 64)),
    }


def compare(work: dict[str, Callable[[], Any]], on_cpu: Scope, on_device: Scope) -> pd.DataFrame:
    """Each workload in both scopes. Times are of a second run, so they leave out compiling."""
    rows = []
    for name in track(list(work), "Comparing"):
        found, seconds = [], []
        for scope in (on_cpu, on_device):
            with scope(), jax.enable_x64(True), warnings.catch_warnings():
                warnings.simplefilter("ignore", AnalysisWarning)
                _numbers(work[name]())
                start = time.perf_counter()
                found.append(_numbers(work[name]()))
                seconds.append(time.perf_counter() - start)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(found[1] - found[0]) / (found[0][3] - found[0][2])
        apart = np.where(found[0] == found[1], 0, gaps).max()
        rows.append((name, *seconds, apart, apart <= _MOST_APART))
    return pd.DataFrame(rows, columns=["workload", "cpu_seconds", "seconds", "apart", "agrees"])


def with_the_cpu() -> pd.DataFrame:
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        raise InputError(
            "JAX finds no accelerator. For an NVIDIA GPU, run pip install 'jax[cuda12]'."
        )
    scopes = (partial(jax.default_device, d) for d in (jax.local_devices(backend="cpu")[0], device))
    return compare(workloads(), *scopes)
