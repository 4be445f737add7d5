"""Each workload beside its rivals, with answers checked, on whatever device JAX finds.

    python bench/speed.py [grid wide band pension startup scale million sweep] [--data FOLDER]

Run it on an otherwise idle machine. Every workload gets a new process with an empty
compilation cache, and reports that process's peak memory. `pension` needs sipp1991.dta.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np

EVEN = np.linspace(1, 4, 51), np.linspace(1, 3, 51)


def clock(function):
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(entries, rounds, tolerance=1e-10):
    """Median times of interleaved runs; the first entry is ours, and the reference answer."""
    first, times = (
        {name: clock(run) for name, run in entries.items()},
        {name: [] for name in entries},
    )
    for _ in range(rounds):
        for name, run in entries.items():
            times[name].append(clock(run)[0])
    ours = next(iter(entries))
    for name, (warmup, answer) in first.items():
        run = np.median(times[name] or [warmup])
        gap = np.abs(np.asarray(answer) - first[ours][1]).max() if tolerance else np.nan
        assert not gap > tolerance, (name, gap)
        print(
            f"  {name:28}{run:8.3f} s {run / np.median(times[ours]):7.2f}× ours; "
            f"compile {max(warmup - run, 0):4.1f} s" + f"; gap {gap:.0e}" * bool(tolerance),
            flush=True,
        )


def peak():
    import jax

    device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    return f"peak memory {host / 1e9:.2f} GB" + (
        f", and {device / 1e9:.2f} GB on the device" if device else ""
    )


def dense(grid, dtype=np.float64):
    """Our call, and the same inputs for JAX rivals and for host rivals."""
    import jax

    import rivals
    from jaxsens import kernels

    jax.config.update("jax_enable_x64", True)
    host = *rivals.workload(dtype=dtype), *(axis.astype(dtype) for axis in grid)
    device = jax.device_put(host)
    return partial(kernels.one_step, *device), device, host


def grid(_):
    import rivals

    ours, device, host = dense(EVEN)
    race({"one_step": ours, "Numba": partial(rivals.numba_loop, *host)}, 15)
    irregular = dense((EVEN[0], np.random.default_rng(0).uniform(1, 3, 51)))
    assert np.abs(irregular[0]() - rivals.numba_loop(*irregular[2])).max() < 1e-10
    geometric = dense((EVEN[0], np.geomspace(1, 3, 51)))[0]
    race({"one_step": ours, "random Λ grid": irregular[0], "geometric Λ grid": geometric}, 15, 0)
    single = dense(EVEN, np.float32)[0]
    race({"one_step": ours, "one_step in float32": single}, 5, 0)
    # The score jumps at a switch, so rounding a row across one moves that entry by a step.
    gap = np.abs(np.asarray(single()) - ours())
    assert np.mean(gap > 1e-5) < 1e-3
    print(
        f"  float32: {np.mean(gap > 1e-5):.3%} of entries off by over 1e-5, up to {gap.max():.0e}"
    )
    print(" ", peak(), "so far")
    race({"one_step": ours, "nested lax.map": partial(rivals.nested_map, *device)}, 1)
    answer, base = ours(), np.median([clock(ours)[0] for _ in range(5)])
    # These two take minutes and tens of GB in one piece, so three Γ values are scaled up.
    for name, rival, inputs in (
        ("NumPy loop", rivals.numpy_loop, host),
        ("jit(vmap)", rivals.plain_vmap, device),
    ):
        run = partial(rival, *inputs[:3], inputs[3][::25], inputs[4])
        assert np.abs(run() - answer[..., ::25, :]).max() < 1e-10
        took = 17 * clock(run)[0]
        print(f"  {name:28}{took:8.3f} s {took / base:7.2f}× ours; 17 times that of 3 Γ values")


def wide(_):
    import rivals

    ours, _, host = dense((np.linspace(1, 4, 201), np.linspace(1, 3, 201)))
    race({"one_step, 201 × 201": ours, "Numba": partial(rivals.numba_loop, *host)}, 2)


def band(_):
    import jax

    from jaxsens import kernels

    (_, inputs, _), key = dense(EVEN), jax.random.key(0)
    compiled = clock(lambda: kernels.multiplier_supremum.lower(key, *inputs).compile())
    took, draws = clock(lambda: compiled[1](key, *inputs))
    print(f"  joint band {took:.1f} s; compile {compiled[0]:.1f} s; {peak()}")
    direct = kernels.multiplier_supremum(
        key, *inputs[:3], *(x[::25] for x in inputs[3:]), algorithm="direct"
    )
    assert np.abs(draws[::25, ::25] - direct).max() < 1e-5
    rng = np.random.default_rng(0)
    values, noise = (
        rng.random((4 * 181 * 51, 1422), np.float32),
        rng.random((1422, 399), np.float32),
    )
    product = partial(
        jax.jit(partial(jax.numpy.matmul, precision="highest")), *jax.device_put((values, noise))
    )
    for name, run in (("XLA", product), ("NumPy", partial(np.matmul, values, noise))):
        bare = 51 * np.median([clock(run)[0] for _ in range(7)])
        print(f"  float32 products in {name} {bare:.1f} s (51 × one Γ), {bare / took:.2f}× ours")


def whole_process(*arguments, cache=None):
    with tempfile.TemporaryDirectory() as scratch:
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or scratch}
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments],
            env=settings,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
        return time.perf_counter() - start, done.stdout


def part(name, argument):
    took, text = whole_process(__file__, "--part", name, "--data", str(argument))
    return took, json.loads(text.splitlines()[-1])


PENSION = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


def analysis(taus, *tables, again=False, **roles):
    """Time each step; `again` repeats them all once they are compiled."""
    import jaxsens

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    report = {"steps": []}
    for _ in range(1 + again):
        fitting, fit = clock(partial(jaxsens.fit, *tables, **roles))
        asking, qte = clock(partial(fit.qte, taus))
        times = {"fit": fitting, "qte": asking, "frontier": clock(fit.frontier)[0]}
        report["steps"].append({name: round(took, 1) for name, took in times.items()})
        report.setdefault("peak", peak())
    print(json.dumps(report | {"qte": qte.to_frame().lower.tolist()}))


def pension_ours(path):
    analysis(TAUS, path, outcome="net_tfa", treatment="e401", covariates=PENSION)


def pension_doubleml(path):
    import doubleml
    import lightgbm
    import pandas as pd

    data = doubleml.DoubleMLData(pd.read_stata(path), "net_tfa", "e401", PENSION)
    # One thread for each of the parallel models is the fastest use of the cores.
    model = lightgbm.LGBMClassifier(
        n_estimators=300, learning_rate=0.05, num_leaves=10, verbose=-1, n_jobs=1
    )
    np.random.seed(0)
    fit = doubleml.DoubleMLQTE(data, model, model, quantiles=TAUS, n_folds=5).fit(n_jobs_models=-1)
    print(json.dumps({"qte": fit.coef.tolist(), "se": fit.se.tolist()}))


def pension(folder):
    if folder is None:
        return print("  skipped: give --data")
    path, ratios = f"{folder}/sipp1991.dta", []
    for _ in range(3):
        (took, ours), (rival, theirs) = part("pension_ours", path), part("pension_doubleml", path)
        ratios.append(rival / took)
        print(f"  ours {took:.1f} s {ours['steps']}, {ours['peak']}; DoubleML {rival:.1f} s")
    gap = np.abs(np.subtract(ours["qte"], theirs["qte"]) / theirs["se"]).max()
    assert gap < 2
    print(f"  DoubleML takes {np.median(ratios):.2f}× ours; largest gap {gap:.1f} SE")


def startup(_):
    with tempfile.TemporaryDirectory() as cache:
        demo = "-m", "jaxsens", "demo", "--plot", f"{cache}/plot.png"
        (first, said), (second, again) = (whole_process(*demo, cache=cache) for _ in range(2))
    assert said == again
    print(f"  demo {first:.1f} s, then {second:.1f} s: {second / first:.2f} of the first")
    print(f"  --help {whole_process('-m', 'jaxsens', '--help')[0]:.2f} s")


def rows(count):
    """That many rows in all: 60% in the source and 40% in the target."""
    from designs import COVARIATES, DESIGNS, covariates, study, table

    rng, n = np.random.default_rng(0), int(count)
    tables = (
        study(DESIGNS["nonlinear"], rng, n * 3 // 5)[1],
        table(covariates(rng, n * 2 // 5, True)),
    )
    analysis(TAUS[1:4], *tables, again=n < 10**6, outcome="y", treatment="a", covariates=COVARIATES)


def scale(_, counts=(20_000, 200_000)):
    for count in counts:
        report = part("rows", count)[1]
        for when, steps in zip(("first", "compiled"), report["steps"], strict=False):
            print(f"  {count:,} rows, {when}: {sum(steps.values()):.0f} s {steps}")
        print(" ", report["peak"])


def million(_):
    scale(_, [1_000_000])


def sweep(_):
    from dataclasses import replace

    import jax

    import nonregular_numpy
    from jaxsens import simulate
    from jaxsens.simulate import devices, oracle, runner

    jax.config.update("jax_enable_x64", True)
    plan, size, rng = simulate.experiment("nonregular"), (2000, 3000), np.random.default_rng(0)
    plan = replace(plan, methods=plan.methods[:3])
    shared = jax.random.key(0), oracle.oracle(plan)
    step = partial(
        runner.make_step(plan, size, devices.make_mesh(jax.devices()[:1]), 1), np.arange(5), shared
    )

    def rival(kappa=nonregular_numpy.kappa_by_bisection, count=5):
        return [nonregular_numpy.replicate(rng, plan, size, kappa)[1] for _ in range(count)]

    race({"5 replications": step, "NumPy with our bisection": rival}, 2, 0)
    took, ours = 5 * clock(partial(rival, nonregular_numpy.kappa_by_curves, 1))[0], clock(step)[0]
    print(f"  {'NumPy over all thresholds':28}{took:8.3f} s {took / ours:7.2f}× ours; 5 times one")
    # The two draw different samples, so they agree only within Monte Carlo error.
    widths = [float(scores["cdf_width"].mean()) for scores in step()], 2 * np.mean(rival(), 0)[:, 0]
    np.testing.assert_allclose(*widths, rtol=0.15)
    print("  mean CDF band widths:", *np.round(widths, 3))


WORKLOADS = {f.__name__: f for f in (grid, wide, band, pension, startup, scale, million, sweep)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--data")
    parser.add_argument("--part", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.part:
        globals()[args.part](args.data)
        if args.part in ("grid", "wide", "sweep"):
            print(" ", peak(), "with the rivals")
    else:
        for name in args.workloads:
            extra = ["--data", args.data] if args.data else []
            print(
                name,
                whole_process(__file__, "--part", WORKLOADS[name].__name__, *extra)[1],
                sep="\n",
                flush=True,
            )
