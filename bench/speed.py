"""Each workload beside its rivals, with answers checked, on whatever device JAX finds.

    python bench/speed.py [workload ...] [--data FOLDER] [--release COMMIT]

The workloads are grid, wide, band, steps, pension, startup, frontier, report, million,
censored, reading and sweep. Run it in a clone, on an otherwise idle machine. Every workload
gets a new process with an empty cache. `pension` and `report` need the data of
docs/real-data.md; the earlier release that some are set against comes from git.
"""

import argparse
import importlib.util
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]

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


@cache
def release():
    """A folder with the earlier release's code."""
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", os.environ["RELEASE"]], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder.name, check=True)
    return folder


def released_kernels():
    path = f"{release().name}/kernels/jaxsens_kernels/__init__.py"
    spec = importlib.util.spec_from_file_location("released_kernels", path)
    sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])
    return sys.modules[spec.name]


def grid(_):
    import jax

    import rivals
    from jaxsens import kernels

    ours, device, host = dense(EVEN)
    rivals_ = {
        "Numba": partial(rivals.numba_loop, *host),
        "the release": partial(released_kernels().one_step, *device),
    }
    race(
        {"one_step": ours, **rivals_, "inside jit": partial(jax.jit(kernels.one_step), *device)}, 15
    )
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


def steps(_):
    import jax

    from jaxsens import kernels
    from steps import sequential_steps, shapes

    jax.config.update("jax_enable_x64", True)
    for name, module in (("ours", kernels), ("the release", released_kernels())):
        band = module.multiplier_supremum.trace(jax.random.key(0), *shapes(1009, 413))
        million = module.one_step.trace(*shapes(600_000, 400_000))
        for what, traced in (("multiplier_supremum", band), ("one_step, a million rows", million)):
            print(f"  {name}, {what}: steps and conditionals {sequential_steps(traced, 'cuda')}")


def whole_process(*arguments, cache=None, released=False):
    with tempfile.TemporaryDirectory() as scratch:
        settings = os.environ | {"JAXSENS_CACHE_DIR": cache or scratch}
        settings.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package is byte-compiled.
        if released:
            code = release().name
            settings |= {
                "PYTHONPATH": f"{code}{os.pathsep}{code}/kernels",
                "JAX_COMPILATION_CACHE_DIR": cache or scratch,
            }
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments],
            env=settings,
            cwd=scratch,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
        return time.perf_counter() - start, done.stdout


def part(name, argument, **options):
    took, text = whole_process(
        os.path.abspath(__file__), "--part", name, "--data", str(argument), **options
    )
    return took, json.loads(text.splitlines()[-1])


PENSION = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]


def analysis(taus, *tables, again=False, grid=None, **roles):
    """Time each step; `again` repeats the frontier once it is compiled."""
    import jaxsens

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    fitting, fit = clock(partial(jaxsens.fit, *tables, **roles))
    asking, qte = clock(partial(fit.qte, taus))
    draw = partial(fit.frontier, **grid or {})
    drawing, frontier = clock(draw)
    times = {"fit": fitting, "qte": asking, "frontier": drawing} | (
        {"again": clock(draw)[0]} if again else {}
    )
    report = {"steps": {name: round(took, 1) for name, took in times.items()}, "peak": peak()}
    frame, broken = qte.to_frame(), frontier.to_frame().broken.tolist()
    print(
        json.dumps(
            report
            | {
                "qte": frame.lower.tolist(),
                "room": (frame.ci_upper - frame.ci_lower).tolist(),
                "broken": broken,
            }
        )
    )


def pension_ours(path):
    analysis(TAUS, path, outcome="net_tfa", treatment="e401", covariates=PENSION)


def pension_nearby(path):
    import pandas as pd

    analysis(
        TAUS,
        pd.read_stata(path)[:-137],
        outcome="net_tfa",
        treatment="e401",
        covariates=PENSION[:-1],
    )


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
    for _ in range(int(os.environ["RACES"])):
        with tempfile.TemporaryDirectory() as kept:
            (took, ours), (later, nearby) = (
                part(n, path, cache=kept) for n in ("pension_ours", "pension_nearby")
            )
        rival, theirs = part("pension_doubleml", path)
        ratios.append((rival / took, rival / later))
        print(
            f"  ours {took:.1f} s {ours['steps']}, {ours['peak']}; then {later:.1f} s "
            f"{nearby['steps']}; DoubleML {rival:.1f} s"
        )
    gap = np.abs(np.subtract([ours["qte"], nearby["qte"]], theirs["qte"]) / theirs["se"]).max(1)
    assert gap[0] < 2
    print(f"  DoubleML takes {np.median(ratios, 0).round(1)}× ours; largest gaps {gap.round(1)} SE")


def startup(_):
    for name, old in (("ours", False), ("the release", True)):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(whole_process, "-m", "jaxsens", cache=cache, released=old)
            (first, said), (second, again) = (
                run("demo", "--plot", f"{cache}/plot.png") for _ in range(2)
            )
            helping = run("--help")[0]
        assert said == again
        print(f"  {name}: demo {first:.1f} s, then {second:.1f} s; --help {helping:.2f} s")


def rows(count):
    """That many rows in all: 60% in the source and 40% in the target."""
    from designs import COVARIATES, DESIGNS, covariates, study, table

    rng, n = np.random.default_rng(0), int(count)
    tables = (
        study(DESIGNS["nonlinear"], rng, n * 3 // 5)[1],
        table(covariates(rng, n * 2 // 5, True)),
    )
    roles = {"outcome": "y", "treatment": "a", "covariates": COVARIATES}
    analysis(TAUS[1:4], *tables, again=n < 10**6, grid={"gamma": EVEN[0], "lam": EVEN[1]}, **roles)


def _against_the_release(count):
    (took, ours), (rival, theirs) = (part("rows", count, released=old) for old in (False, True))
    for name, whole, report in (("ours", took, ours), ("the release", rival, theirs)):
        print(f"  {name}: {whole:.0f} s {report['steps']}, {report['peak']}")
    assert (np.abs(np.subtract(ours["qte"], theirs["qte"])) < np.array(theirs["room"]) / 2).all()
    same = np.equal(ours["broken"], theirs["broken"]).mean()
    assert same > 0.98
    return rival / took, ours["steps"], theirs["steps"], same


def frontier(_):
    _, ours, theirs, same = _against_the_release(200_000)
    print(
        f"  compiled, the release takes {theirs['again'] / ours['again']:.1f}× ours; {same:.1%} of "
        "pairs agree"
    )


def million(_):
    ratio, *_, same = _against_the_release(1_000_000)
    print(f"  the release takes {ratio:.1f}× ours; {same:.1%} of pairs agree")


def report(folder):
    """The whole `--out` report on JTPA: with an empty cache, and then again."""
    if folder is None:
        return print("  skipped: give --data")
    path = Path(folder, "jtpa_women.csv")
    covariates = path.read_text().splitlines()[0].replace('"', "").split(",")[3:]
    line = (
        "--sample site --source-label NE --outcome Y --treatment T --covariates "
        f"{','.join(covariates)}"
    )
    line = "-m", "jaxsens", "analyze", path, *f"{line} --lambda 1,1.25 --out report --json".split()
    with tempfile.TemporaryDirectory() as new, tempfile.TemporaryDirectory() as old:
        runs = [
            [whole_process(*line, cache=kept, released=kept == old) for kept in (new, old)]
            for _ in range(1 + int(os.environ["RACES"]))
        ]
    ours, theirs = (json.loads(text)["qte"] for _, text in runs[-1])
    assert all(
        b["ci_lower"] <= a["lower"] <= b["ci_upper"] for a, b in zip(ours, theirs, strict=True)
    )
    times = np.array([[took for took, _ in run] for run in runs])
    for name, (first, *later) in zip(("ours", "the release"), times.T, strict=True):
        print(f"  {name}: {first:.1f} s, then {np.round(later, 1)} s")
    print(f"  the release takes {np.median(times[1:, 1] / times[1:, 0]):.1f}× ours")


def censored(_):
    """The same times, with and without censoring."""
    import jaxsens
    from designs import COVARIATES, DESIGNS, covariates, study, table

    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    rng = np.random.default_rng(0)
    source, target = study(DESIGNS["skewed"], rng, 6000)[1], table(covariates(rng, 4000, True))
    end = rng.exponential(6, len(source))

    def run(source, **options):
        fit = jaxsens.fit(
            source, target, outcome="y", treatment="a", covariates=COVARIATES, **options
        )
        return fit.qte(), fit.ate(), fit.frontier()

    cut = source.assign(y=np.minimum(source.y, end), died=source.y <= end)
    race(
        {
            "uncensored": partial(run, source),
            "censored": partial(run, cut, event="died", horizon=5),
        },
        3,
        0,
    )


def read_csv(argument):
    import pandas as pd

    from jaxsens.data.formats.read import read_table
    from jaxsens.data.table import Wanted

    (reader, path), names = argument.split(":", 1), ["y", "a", "x0", "x1", "x2", "x3", "group"]
    start = time.perf_counter()
    frame = (
        pd.read_csv(path, usecols=names)
        if reader == "pandas"
        else read_table(path, "", Wanted(set(names))).frame
    )
    print(json.dumps([time.perf_counter() - start, frame.y.sum(), peak()]))


def reading(_):
    """A million rows, of which 7 of 11 columns are used."""
    from designs import DESIGNS, study

    with tempfile.TemporaryDirectory() as folder:
        text = (
            study(DESIGNS["smooth"], np.random.default_rng(0), 100_000)[1]
            .round(6)
            .to_csv(index=False)
        )
        Path(folder, "s.csv").write_text(text + 9 * text.partition("\n")[2])
        del text
        runs = [
            [part("read_csv", f"{name}:{folder}/s.csv")[1] for name in ("ours", "pandas")]
            for _ in range(3)
        ]
    for name, found in zip(("ours", "pandas"), zip(*runs, strict=True), strict=True):
        assert found[0][1] == runs[0][0][1]
        print(f"  {name}: {np.median([run[0] for run in found]):.2f} s, {found[0][2]}")


def sweep(_):
    from dataclasses import replace

    import jax

    import nonregular_numpy
    from jaxsens import simulate
    from jaxsens.simulate.running import devices, drawing, steps
    from jaxsens.simulate.scoring.oracle import oracle

    jax.config.update("jax_enable_x64", True)
    plan, size, rng = simulate.experiment("nonregular"), (2000, 3000), np.random.default_rng(0)
    plan = replace(plan, methods=plan.methods[:3])
    setting = steps.Setting(plan, size, drawing.sampler(plan, {}, size), (), oracle(plan, {}))
    programs = steps.Programs(devices.make_mesh(jax.devices()[:1]), 1)
    step = partial(programs.runner(setting, plan.methods, 5)[0], np.arange(5, dtype=np.int32))

    def rival(kappa=nonregular_numpy.kappa_by_bisection, count=5):
        return [nonregular_numpy.replicate(rng, plan, size, kappa)[1] for _ in range(count)]

    race({"5 replications": step, "NumPy with our bisection": rival}, 2, 0)
    took, ours = 5 * clock(partial(rival, nonregular_numpy.kappa_by_curves, 1))[0], clock(step)[0]
    print(f"  {'NumPy over all thresholds':28}{took:8.3f} s {took / ours:7.2f}× ours; 5 times one")
    # The two draw different samples, so they agree only within Monte Carlo error.
    widths = [float(scores["cdf_width"].mean()) for scores in step()], 2 * np.mean(rival(), 0)[:, 0]
    np.testing.assert_allclose(*widths, rtol=0.15)
    print("  mean CDF band widths:", *np.round(widths, 3))


_AGAINST_THE_RELEASE = grid, steps, frontier, report, million
WORKLOADS = {
    f.__name__: f
    for f in (*_AGAINST_THE_RELEASE, wide, band, pension, startup, censored, reading, sweep)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--data")
    parser.add_argument("--release", default="7fba195")
    parser.add_argument("--races", default="3", help="of pension and report")
    parser.add_argument("--part", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.part:
        globals()[args.part](args.data)
        if args.part in ("grid", "wide", "sweep"):
            print(" ", peak(), "with the rivals")
    else:
        for name in args.workloads:
            os.environ.update(RELEASE=args.release, RACES=args.races)
            extra = ["--data", os.path.abspath(args.data)] if args.data else []
            print(
                name,
                whole_process(
                    os.path.abspath(__file__), "--part", WORKLOADS[name].__name__, *extra
                )[1],
                sep="\n",
                flush=True,
            )
