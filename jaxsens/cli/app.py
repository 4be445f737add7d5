"""The command line. It imports JAX only once a command runs, so `--help` is quick."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

from .. import __version__
from . import interrupts

app = typer.Typer(
    help="Sharp bounds on treatment effects under confounding (Γ) and outcome shift (Λ).",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _panel(name: str) -> Any:
    return lambda text, *flags: Option(*flags, help=text, rich_help_panel=name)


_data, _files, _fit, _ask, _edge, _output = map(
    _panel, ("Columns", "Reading", "Fit", "Question", "Frontier", "Output")
)
_design, _whom, _hosts = map(_panel, ("Design", "Population", "Several hosts"))
Text = str | None


@contextmanager
def _loading() -> Iterator[None]:
    """Imports make many objects and no garbage, so the collector can leave them alone for good."""
    first = gc.isenabled() and "jax" not in sys.modules
    if first:
        gc.disable()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    plot: Annotated[Path, Option(help="Where to save the frontier plot.")] = Path(
        "jaxsens-frontier.png"
    ),
) -> None:
    """Analyse the NHEFS smoking data that ships with the package."""
    from . import commands

    commands.demo(plot)


@app.command()
def analyze(
    context: typer.Context,
    source: Annotated[
        Path, Argument(help="The study: text, Excel, Stata, SAS, SPSS, R or Parquet.")
    ],
    outcome: Annotated[str, _data("The outcome.")],
    treatment: Annotated[str, _data("The treatment.")],
    covariates: Annotated[str, _data("Covariates, as a,b,c.")],
    target: Annotated[
        Path | None, _data("The target's file; without it, the study is the target.")
    ] = None,
    treated: Annotated[Text, _data("The treated arm's value, unless it is 1, true or yes.")] = None,
    control: Annotated[
        Text, _data("The control arm's value. Alone, each other arm is compared with it.")
    ] = None,
    event: Annotated[Text, _data("For a censored time, the column that says how it ended.")] = None,
    event_value: Annotated[
        Text, _data("Its values for the event, as 1,2; unless that is 1, true or yes.")
    ] = None,
    competing: Annotated[Text, _data("Its values for competing events.")] = None,
    outcome_value: Annotated[Text, _data("For a binary outcome, the values that count.")] = None,
    categorical: Annotated[Text, _data("Numeric covariates that are category codes.")] = None,
    sample: Annotated[Text, _data("In one stacked file, the column that marks the sample.")] = None,
    source_label: Annotated[Text, _data("Its value on the study's rows.")] = None,
    weights: Annotated[Text, _design("The study's survey weights.")] = None,
    target_weights: Annotated[Text, _design("The target's survey weights.")] = None,
    counts: Annotated[Text, _design("In a frequency table, the people in each row.")] = None,
    cluster: Annotated[Text, _design("The column that marks dependent rows.")] = None,
    target_cluster: Annotated[Text, _design("The target's, if it has another name.")] = None,
    strata: Annotated[Text, _design("The study's survey strata.")] = None,
    target_strata: Annotated[Text, _design("The target's survey strata.")] = None,
    propensity: Annotated[Text, _design("Known by design: a number or a column.")] = None,
    target_summary: Annotated[
        Path | None, _whom("A table of the target's means, in place of its rows.")
    ] = None,
    target_outcome: Annotated[
        Text, _whom("The target's untreated outcomes, to find the least Λ.")
    ] = None,
    population: Annotated[str, _whom("all, or the study's treated or control.")] = "all",
    subgroup: Annotated[Text, _whom("Conditions, as sex=1,age=50:,region=north+east.")] = None,
    by: Annotated[Text, _whom("A covariate, to give the effect in each of its subgroups.")] = None,
    trim: Annotated[bool, _whom("Keep only those whom the study covers.", "--trim")] = False,
    missing: Annotated[str, _files("error, drop, impute, impute_and_drop or model.")] = "error",
    na: Annotated[Text, _files("Further marks of a missing value, as -999,refused.")] = None,
    where: Annotated[Text, _files("The study's rows to use, as PARAMCD=OS,ITTFL=Y.")] = None,
    target_where: Annotated[Text, _files("The target's.")] = None,
    encoding: Annotated[Text, _files("Of text files, such as cp1251.")] = None,
    decimal: Annotated[Text, _files("The decimal mark, '.' or ','.")] = None,
    sheet: Annotated[Text, _files("The study's Excel sheet, or R data frame.")] = None,
    target_sheet: Annotated[Text, _files("The target's.")] = None,
    learner: Annotated[
        str, _fit("auto, mlp, linear or cells; or as cdf=auto,propensity=linear.")
    ] = "auto",
    folds: Annotated[int, _fit("For cross-fitting.")] = 5,
    repeats: Annotated[int, _fit("Random splits to average over.")] = 1,
    thresholds: Annotated[str, _fit("How many outcome thresholds, or a list of them.")] = "181",
    support: Annotated[Text, _fit("The outcome's known limits, as 0,100 or 0,inf.")] = None,
    horizon: Annotated[
        float | None, _fit("For censored times, the last that results reach.")
    ] = None,
    balance: Annotated[
        bool, _fit("Balance the weights; without it, the paper's estimator.")
    ] = True,
    min_propensity: Annotated[float, _fit("Clip the weights' propensities to this.")] = 0.01,
    max_ratio: Annotated[float, _fit("Clip density ratios to this.")] = 100.0,
    seed: Annotated[int, _fit("Fixes every random choice.")] = 0,
    gamma: Annotated[str, _ask("Γ values, as 1,2 or start:stop:count.")] = "1",
    lam: Annotated[str, _ask("Λ values.", "--lambda")] = "1",
    tau: Annotated[str, _ask("Quantile levels.")] = "0.25,0.5,0.75",
    alpha: Annotated[float, _ask("One less the confidence level.")] = 0.05,
    band: Annotated[str, _ask("studentized, uniform or wald.")] = "studentized",
    joint: Annotated[bool, _ask("Make limits hold at all (Γ, Λ) at once.", "--joint")] = False,
    method: Annotated[str, _ask("multiplier, subsample or bootstrap.")] = "multiplier",
    draws: Annotated[int | None, _ask("How many multipliers or refits.")] = None,
    subsample_size: Annotated[float | None, _ask("Rows in a subsample, or an exponent.")] = None,
    estimator: Annotated[str, _ask("one_step, plug_in or no_propensity.")] = "one_step",
    relaxation: Annotated[str, _ask("nested or product.")] = "nested",
    ate: Annotated[bool, _ask("Also bound the mean effect.", "--ate")] = False,
    quantiles: Annotated[bool, _ask("Also bound each arm's quantiles.", "--quantiles")] = False,
    means: Annotated[bool, _ask("Also bound each arm's mean.", "--means")] = False,
    risk: Annotated[
        Text, _ask("Also bound the effect on a risk: difference, ratio or odds.")
    ] = None,
    risk_at: Annotated[float | None, _ask("The time or value that the risk is up to.")] = None,
    survival: Annotated[Text, _ask("Also bound each arm's survival at these times.")] = None,
    calibrate: Annotated[
        Text, _ask("Benchmark covariates: a,b+c, all (with --out) or none.")
    ] = None,
    calibration_quantile: Annotated[float, _ask("The quantile that a benchmark reports.")] = 0.95,
    frontier: Annotated[bool, _edge("Find where the conclusion breaks.")] = True,
    frontier_tau: Annotated[
        Text, _edge("Quantile levels, ate or risk; by default 0.5, or ate if censored.")
    ] = None,
    frontier_gamma: Annotated[Text, _edge("The Γ grid; by default it fits the frontier.")] = None,
    frontier_lambda: Annotated[Text, _edge("The Λ grid.")] = None,
    null: Annotated[float, _edge("The effect that the conclusion rules out.")] = 0.0,
    as_json: Annotated[bool, _output("Print one JSON object.", "--json")] = False,
    out: Annotated[Path | None, _output("A folder for tables, figures and the report.")] = None,
    save: Annotated[Path | None, _output("A file for the fit, which jaxsens.load opens.")] = None,
    labels: Annotated[
        list[str] | None,
        _output("Your words, as COLUMN=TEXT or COLUMN:VALUE=TEXT. Repeat it.", "--label"),
    ] = None,
    units: Annotated[Text, _output("The outcome's units, such as days.")] = None,
    figures: Annotated[str, _output("Kinds of file for figures: svg,pdf,png.")] = "png",
) -> None:
    """Bound a treatment's effects in a target population, from your own files."""
    from ..report.output.painter import painting

    with painting(out is not None) as painter:
        with _loading():
            from .analyze import run
            from .request import parse
        run(parse(context.params, context.command.params), painter)


@app.command()
def audit(
    programs: Annotated[int, Option(help="Linear programs to solve.")] = 6_000,
    cases: Annotated[int, Option(help="Comparisons with the product relaxation.")] = 200_000,
    paths: Annotated[int, Option(help="Whole CDFs to check.")] = 20_000,
    seed: Annotated[int, Option(help="Fixes the cases.")] = 0,
) -> None:
    """Check the envelopes against linear programs (the paper's Experiment 1)."""
    from . import commands

    if not commands.audit(programs=programs, cases=cases, paths=paths, seed=seed):
        raise typer.Exit(1)


@app.command("check-device")
def check_device() -> None:
    """Check a GPU's values against the CPU's, and time both. Exits 1 if they differ."""
    from . import commands

    if not commands.check_device():
        raise typer.Exit(1)


@app.command()
def sweep(
    name: Annotated[
        str, Argument(help="Your own, as file.py:name; or regular, highdim or nonregular.")
    ],
    out: Annotated[Path, Option(help="The folder to fill, resume or grow.")],
    replications: Annotated[int | None, Option(help="By default the sweep's own.")] = None,
    seed: Annotated[int | None, Option(help="Fixes every replication.")] = None,
    sizes: Annotated[
        Text, Option(help="Source sizes, as 400,800; targets keep their ratio.")
    ] = None,
    learner: Annotated[Text, Option(help="Use this learner in every method.")] = None,
    block: Annotated[int | None, Option(help="Replications between saves.")] = None,
    batch: Annotated[int | None, Option(help="Replications that a device vectorises.")] = None,
    precision: Annotated[Text, Option(help="float64, or float32 for speed on a GPU.")] = None,
    distributed: Annotated[
        bool, _hosts("Join the job's other tasks, as under SLURM.", "--distributed")
    ] = False,
    coordinator: Annotated[Text, _hosts("Or join by hand: process 0's address:port.")] = None,
    processes: Annotated[int | None, _hosts("How many processes there are.")] = None,
    process_id: Annotated[int | None, _hosts("This one's number, from 0.")] = None,
) -> None:
    """Run your own sweep, or one of the paper's Experiments 2 to 4."""
    from . import sweeps
    from .request import parse_numbers

    if distributed or (coordinator, processes, process_id) != (None, None, None):
        sweeps.join_hosts(coordinator, processes, process_id)
    changes = {"replications": replications, "seed": seed, "precision": precision}
    sources = parse_numbers("--sizes", sizes) if sizes else None
    sweeps.sweep(name, out, changes, sources, learner, block, batch)


@app.command()
def plan(
    fit: Annotated[Path, Argument(help="A fit from analyze --save, or from Fit.save.")],
    out: Annotated[
        Path | None, Option(help="A folder for the table, the plot and the runs.")
    ] = None,
    gamma: Annotated[str, Option(help="The Γ values to withstand.")] = "1,1.1,1.25",
    lam: Annotated[str, Option("--lam", "--lambda", help="The Λ values.")] = "1",
    power: Annotated[float, Option(help="The chance that the limits exclude the null.")] = 0.8,
    estimand: Annotated[str, Option(help="ate, qte or risk.")] = "ate",
    tau: Annotated[str, Option(help="For qte, the quantile levels.")] = "0.5",
    at: Annotated[float | None, Option(help="For a risk, the outcome or time.")] = None,
    scale: Annotated[str, Option(help="For a risk: difference, ratio or odds.")] = "difference",
    null: Annotated[float | None, Option(help="By default no effect.")] = None,
    alpha: Annotated[float, Option(help="One less the confidence level.")] = 0.05,
    learner: Annotated[str, Option(help="Analyses each new study.")] = "linear",
    replications: Annotated[int, Option(help="Studies at each size.")] = 200,
    most: Annotated[int, Option(help="The largest study to consider.")] = 100_000,
    seed: Annotated[int, Option(help="Fixes every replication.")] = 0,
) -> None:
    """Find how many rows a new study like a saved fit needs, to withstand each (Γ, Λ)."""
    from . import sweeps
    from .request import parse_numbers

    gammas, lams = parse_numbers("--gamma", gamma), parse_numbers("--lam", lam)
    question = {"estimand": estimand, "taus": parse_numbers("--tau", tau), "at": at, "scale": scale}
    question |= {"null": null, "alpha": alpha, "replications": replications, "seed": seed}
    sweeps.plan(
        fit, out, question | {"pairs": [(g, k) for g in gammas for k in lams]}, learner, power, most
    )


def _fail(message: str, status: int) -> NoReturn:
    from ..results.text import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    """Run a command. Bad input exits 2 with a message, a full disk 1, and Ctrl-C 130."""
    interrupts.exit_at_once()
    from ..errors import InputError

    for stream in (sys.stdout, sys.stderr):
        # A legacy console cannot print Γ; that must not end the run.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError:
        _fail("There is not enough memory. Use fewer thresholds, rows or grid values.", 1)
    except OSError as error:
        # What could not be written is still buffered, and Python would try again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        _fail(f"Cannot use {error.filename or 'the output'}: {error.strerror or error}.", 1)
