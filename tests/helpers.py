"""Data for the tests. Most share one shape, so that programs compile once."""

import subprocess
import sys
from contextlib import contextmanager
from functools import cache, partial

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import jaxsens
from jaxsens import kernels

ROLES = {"outcome": "y", "treatment": "a", "covariates": ["x", "u", "noise"]}
PAIRS = {"gamma": [1, 2], "lam": [1, 1.5]}
GRID = {"gamma": np.linspace(1, 4, 7), "lam": np.linspace(1, 3, 6)}
N1, N0, COUNT = 1500, 900, 61
# For large programs that run once on little data, compiling is nearly all of the time.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def random_samples(seed, n1=23, n0=11, count=5):
    rng = np.random.default_rng(seed)

    def nuisances(n):
        e = rng.uniform(0.05, 0.95, n)
        return np.sort(rng.random((2, n, count)), -1), np.stack([1 - e, e])

    source = kernels.Source(
        *nuisances(n1), rng.integers(0, 2, n1), rng.normal(size=n1), rng.random(n1) / n1
    )
    return (
        source,
        kernels.Target(*nuisances(n0), rng.dirichlet(np.ones(n0))),
        np.linspace(-1, 1, count),
    )


def propensity(table):
    return expit(0.4 * table.x.to_numpy() + table.u.to_numpy() - 0.5)


def true_cdf(table, cuts):
    mean = 0.5 * table.x.to_numpy() + 1.5 * table.u.to_numpy() + np.arange(2)[:, None]
    return ndtr(cuts - mean[..., None])


def tables(seed=0):
    """An effect of 1 at every quantile. `u` confounds, and is more common in the target."""
    rng = np.random.default_rng(seed)
    source, target = (
        pd.DataFrame(
            {
                "x": rng.normal(shift, 1, n),
                "u": 1.0 * (rng.random(n) < share),
                "noise": rng.normal(size=n),
            }
        )
        for n, shift, share in ((N1, 0, 0.4), (N0, 0.3, 0.7))
    )
    source["a"] = 1 * (rng.random(N1) < propensity(source))
    source["y"] = 0.5 * source.x + 1.5 * source.u + source.a + rng.normal(size=N1)
    return source, target


def fit(source, target, **options):
    return jaxsens.fit(
        source, target, **(ROLES | {"learner": "linear", "thresholds": COUNT} | options)
    )


@cache
def usual_fit():
    return fit(*tables())


def true_nuisances(source, target):
    """The arguments of `from_nuisances`, from the truth."""
    cuts = np.quantile(source.y, np.linspace(0, 1, COUNT), method="inverted_cdf")
    ratio = np.exp(0.3 * source.x - 0.045) * np.where(source.u, 0.7 / 0.4, 0.3 / 0.6)
    return {
        "outcome": source.y.to_numpy(),
        "treatment": source.a.to_numpy(),
        "thresholds": cuts,
        "cdf": true_cdf(source, cuts),
        "propensity": propensity(source),
        "density_ratio": ratio.to_numpy(),
        "target_cdf": true_cdf(target, cuts),
        "target_propensity": propensity(target),
    }


def command(*arguments, **options):
    line = [sys.executable, "-m", "jaxsens", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, encoding="utf-8", timeout=500, **options)


@contextmanager
def compilations():
    """The names of the programs compiled, or fetched from the disk cache, in the block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def coin(rng, chance):
    return (rng.random(np.shape(chance)) < chance).astype(int)


def table(x, **columns):
    """Covariates x0, x1, ... and any other columns."""
    return pd.DataFrame(x).add_prefix("x").assign(**columns)


def analyse(source, target=None, **options):
    """A quick fit to a `table`."""
    covariates = [name for name in source if name.startswith("x")]
    return fit(source, target, **{"covariates": covariates} | options)


def row(result):
    return result.to_frame().iloc[0]


def width(result):
    return row(result).ci_upper - row(result).ci_lower


def covers(result, truth):
    low, high = np.broadcast_to(truth, 2)
    return row(result).ci_lower <= low and high <= row(result).ci_upper


def seeds(count):
    return map(np.random.default_rng, range(100, 100 + count))
