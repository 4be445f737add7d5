"""The command line. It imports JAX only once a command runs, so `--help` is quick."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from .. import __version__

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
_hosts = _panel("Several hosts")
Text = str | None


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


def _names(text: Text) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _number_or_text(text: Any) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except (TypeError, ValueError):
            continue
    return text


@app.command()
def analyze(
    source: Annotated[Path, Argument(help="The study: a CSV, TSV, Parquet, Stata or Excel file.")],
    outcome: Annotated[str, _data("The outcome.")],
    treatment: Annotated[str, _data("The treatment, with two values.")],
    covariates: Annotated[str, _data("Covariates, as a,b,c.")],
    target: Annotated[
        Path | None, _data("The target's file; without it, the study is the target.")
    ] = None,
    treated: Annotated[Text, _data("The treated arm's value, unless it is 1, true or yes.")] = None,
    categorical: Annotated[Text, _data("Numeric covariates that are category codes.")] = None,
    sample: Annotated[Text, _data("In one stacked file, the column that marks the sample.")] = None,
    source_label: Annotated[Text, _data("Its value on the study's rows.")] = None,
    weights: Annotated[Text, _data("The study's survey weights.")] = None,
    target_weights: Annotated[Text, _data("The target's survey weights.")] = None,
    cluster: Annotated[Text, _data("The column that marks dependent rows.")] = None,
    propensity: Annotated[Text, _data("Known by design: a number or a column.")] = None,
    missing: Annotated[str, _files("error, drop, impute or impute_and_drop.")] = "error",
    na: Annotated[Text, _files("Further marks of a missing value, as -999,refused.")] = None,
    encoding: Annotated[Text, _files("Of text files, such as cp1251.")] = None,
    decimal: Annotated[Text, _files("The decimal mark, '.' or ','.")] = None,
    sheet: Annotated[Text, _files("The study's Excel sheet.")] = None,
    target_sheet: Annotated[Text, _files("The target's Excel sheet.")] = None,
    learner: Annotated[str, _fit("mlp, linear or cells; or as cdf=mlp,propensity=linear.")] = "mlp",
    folds: Annotated[int, _fit("For cross-fitting.")] = 5,
    repeats: Annotated[int, _fit("Random splits to average over.")] = 1,
    thresholds: Annotated[str, _fit("How many outcome thresholds, or a list of them.")] = "181",
    support: Annotated[Text, _fit("The outcome's known limits, as 0,100 or 0,inf.")] = None,
    min_propensity: Annotated[float, _fit("Clip propensities this far from 0 and 1.")] = 0.01,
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
    calibrate: Annotated[
        Text, _ask("Benchmark covariates: a,b+c, all (with --out) or none.")
    ] = None,
    calibration_quantile: Annotated[float, _ask("The quantile that a benchmark reports.")] = 0.95,
    frontier: Annotated[bool, _edge("Find where the conclusion breaks.")] = True,
    frontier_tau: Annotated[str, _edge("Quantile levels, or ate.")] = "0.5",
    frontier_gamma: Annotated[str, _edge("The Γ grid.")] = "1:4:51",
    frontier_lambda: Annotated[str, _edge("The Λ grid.")] = "1:3:51",
    null: Annotated[float, _edge("The effect that the conclusion rules out.")] = 0.0,
    as_json: Annotated[bool, _output("Print one JSON object.", "--json")] = False,
    out: Annotated[Path | None, _output("A folder for tables, figures and the report.")] = None,
    save: Annotated[Path | None, _output("A file for the fit, which jaxsens.load opens.")] = None,
) -> None:
    """Bound a treatment's effects in a target population, from your own files."""
    settings = {k: v for k, v in locals().items() if k not in ("as_json", "out", "save")}
    from .commands import analyze, parse_numbers

    for name in ("covariates", "categorical", "na", "calibrate"):
        settings[name] = _names(settings[name])
    for name, flag in (
        ("gamma", "--gamma"),
        ("lam", "--lambda"),
        ("tau", "--tau"),
        ("support", "--support"),
    ):
        settings[name] = (
            settings[name] if settings[name] is None else parse_numbers(flag, settings[name])
        )
    settings["propensity"] = _number_or_text(propensity)
    listed = "," in thresholds or ":" in thresholds
    settings["thresholds"] = (
        parse_numbers("--thresholds", thresholds) if listed else _number_or_text(thresholds)
    )
    if frontier_tau != "ate":
        settings["frontier_tau"] = parse_numbers("--frontier-tau", frontier_tau)
    if "=" in learner:
        settings["learner"] = dict(part.partition("=")[::2] for part in _names(learner) or ())
    grids = {
        "gamma": parse_numbers("--frontier-gamma", frontier_gamma),
        "lam": parse_numbers("--frontier-lambda", frontier_lambda),
    }
    analyze(settings, grids, out, save, as_json)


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


@app.command()
def sweep(
    name: Annotated[str, Argument(help="regular, highdim or nonregular.")],
    out: Annotated[Path, Option(help="The folder to fill, or to resume.")],
    replications: Annotated[int | None, Option(help="By default the paper's.")] = None,
    seed: Annotated[int, Option(help="Fixes every replication.")] = 0,
    sizes: Annotated[
        Text, Option(help="Source sizes, as 400,800; targets are 1.5 times that.")
    ] = None,
    learner: Annotated[Text, Option(help="Use this learner in every method.")] = None,
    block: Annotated[int | None, Option(help="Replications between saves.")] = None,
    batch: Annotated[int | None, Option(help="Replications that a device vectorises.")] = None,
    distributed: Annotated[
        bool, _hosts("Join the job's other tasks, as under SLURM.", "--distributed")
    ] = False,
    coordinator: Annotated[Text, _hosts("Or join by hand: process 0's address:port.")] = None,
    processes: Annotated[int | None, _hosts("How many processes there are.")] = None,
    process_id: Annotated[int | None, _hosts("This one's number, from 0.")] = None,
) -> None:
    """Run one of the paper's Experiments 2 to 4."""
    from . import commands

    if distributed or (coordinator, processes, process_id) != (None, None, None):
        commands.join_hosts(coordinator, processes, process_id)
    pairs = sizes and [(int(n), int(1.5 * n)) for n in commands.parse_numbers("--sizes", sizes)]
    commands.sweep(
        name,
        out,
        {"replications": replications, "seed": seed, "sizes": pairs},
        learner,
        block,
        batch,
    )


def main() -> None:
    """Run a command; bad input exits 2 with a message."""
    from ..errors import InputError
    from ..runtime import cache

    for stream in (sys.stdout, sys.stderr):
        # A legacy console cannot print Γ; that must not end the run.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    cache.turn_on()
    try:
        app()
    except InputError as error:
        from ..results.text import printable

        print(f"Error: {printable(error)}", file=sys.stderr)
        sys.exit(2)
