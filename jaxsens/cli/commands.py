"""What each command does, once `cli` has parsed its arguments."""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AnalysisWarning, InputError
from ..report import terminal
from ..runtime.progress import track

_FIT_OPTIONS = (
    "outcome treatment covariates learner propensity weights target_weights cluster folds repeats "
    "thresholds seed treated categorical sample source_label missing support min_propensity "
    "max_ratio"
)
_DRAW_OPTIONS = "alpha method draws subsample_size estimator relaxation"


def _pick(settings: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: settings[name] for name in names.split()}


def _steps(steps: dict[str, Callable[[], Any]]) -> dict[str, Any]:
    return {name: step() for name in steps for step in track([steps[name]], f"Computing {name}")}


def analyze(
    settings: dict[str, Any],
    grids: dict[str, Any],
    out: Path | None,
    save: Path | None,
    as_json: bool,
) -> None:
    """`grids` holds the frontier's axes, whose text is in `settings`."""
    from .. import File, fit
    from ..estimands.question import Question, make_query
    from ..report.findings import Findings

    s = settings
    pairs, drawing = _pick(s, "gamma lam"), _pick(s, _DRAW_OPTIONS)
    # Mistakes that need no data are reported before the fit, not after it.
    make_query(s["tau"], s["gamma"], s["lam"], 1, s["alpha"], s["null"])
    make_query(
        0.5 if s["frontier_tau"] == "ate" else s["frontier_tau"], grids["gamma"], grids["lam"], 1
    )
    Question(**pairs, **drawing, seed=None, band=s["band"]).options()
    if out is not None:
        from ..report import folder

        folder.check_folder(out)

    def file(role: str) -> File | None:
        sheet = s["sheet" if role == "source" else "target_sheet"]
        return s[role] and File(s[role], s["encoding"], s["decimal"], sheet, s["na"] or ())

    # Wald intervals exist for effects alone; the paper pairs them with its uniform bands.
    band, joint = "uniform" if s["band"] == "wald" else s["band"], s["joint"]
    groups = s["calibrate"] or ["all" if out else "none"]
    with terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        fitted = fit(file("source"), file("target"), **_pick(s, _FIT_OPTIONS))
        if save is not None:
            fitted.save(save)
        steps: dict[str, Callable[[], Any]] = {}
        if groups != ["none"] and s["covariates"]:
            chosen = None if groups == ["all"] else [group.split("+") for group in groups]
            steps["calibration"] = lambda: fitted.calibrate(
                chosen, quantile=s["calibration_quantile"]
            )
        steps["qte"] = lambda: fitted.qte(s["tau"], band=s["band"], joint=joint, **pairs, **drawing)
        steps["diagnostics"] = lambda: fitted.diagnostics(s["tau"], **pairs)
        if s["ate"]:
            steps["ate"] = lambda: fitted.ate(joint=joint, **pairs, **drawing)
        if s["quantiles"]:
            steps["quantiles"] = lambda: fitted.quantiles(
                s["tau"], band=band, joint=joint, **pairs, **drawing
            )
        if s["frontier"]:
            kind = "studentized" if s["frontier_tau"] == "ate" else band
            steps["frontier"] = lambda: fitted.frontier(
                s["frontier_tau"], null=s["null"], band=kind, **grids, **drawing
            )
        if out is not None:
            steps["cdf"] = lambda: fitted.cdf(
                gamma=max(s["gamma"]), lam=max(s["lam"]), band=band, **drawing
            )
        # A report is shared, so it names the files and not the folders they were in.
        shown = s | {role: s[role] and Path(s[role]).name for role in ("source", "target")}
        findings = Findings(shown, fitted.warnings, **_steps(steps))
    if out is not None:
        folder.write(findings, out)
        terminal.say(f"Wrote the tables, figures and report.html to {out}.", stderr=True)
    if as_json:
        print(json.dumps(findings.strict_json(), allow_nan=False))
    else:
        terminal.show(findings)


def demo(plot: Path) -> None:
    from .. import datasets, fit
    from ..report.findings import Findings
    from ..results.plots.style import png
    from ..runtime.files import replacing

    source, target = datasets.nhefs()
    terminal.say(
        "Does quitting smoking (qsmk) change older smokers' weight (wt82_71, in kg)?", "bold"
    )
    terminal.say(
        f"The study is {len(source):,} smokers aged up to 50; the target is {len(target)} "
        "older ones. Data: NHEFS (CDC/NCHS), from the causaldata package."
    )
    terminal.say(
        "Γ (gamma) bounds hidden confounding in the study; Λ (lam) bounds how outcomes "
        "differ in the target."
    )
    names: dict[str, Any] = {"outcome": "wt82_71", "treatment": "qsmk"}
    with terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        fitted = fit(source, target, covariates=list(target), **names)
        results = _steps(
            {"qte": lambda: fitted.qte(gamma=[1, 2], lam=[1, 1.5]), "frontier": fitted.frontier}
        )
    terminal.console().print()
    terminal.show(Findings(names | {"alpha": 0.05, "null": 0}, fitted.warnings, **results))
    with replacing(plot) as file:
        file.write(png(results["frontier"].plot))
    terminal.say(f"Saved the frontier plot to {plot}.")


def audit(**options: int) -> bool:
    from .. import simulate

    with terminal.progress():
        frame = simulate.audit(**options)
    terminal.show_table(
        "Audit of the closed-form envelopes", frame.assign(value=frame.value.map("{:.6g}".format))
    )
    return bool(frame.passed.all())


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """With no coordinator, JAX finds the cluster from its scheduler's environment."""
    import jax

    if len({value is None for value in (coordinator, processes, process_id)}) > 1:
        raise InputError("Give --coordinator, --processes and --process-id together.")
    # Hosts exchange only files, so they need no collective transport.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=coordinator
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other hosts: {error}") from None


def sweep(
    name: str,
    out: Path,
    changes: dict[str, Any],
    learner: str | None,
    block: int | None,
    batch: int | None,
) -> None:
    from .. import simulate

    plan = replace(simulate.experiment(name), **{k: v for k, v in changes.items() if v is not None})
    if learner is not None:
        plan = replace(plan, methods=[replace(m, learner=learner, folds=5) for m in plan.methods])
    with terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        summary = simulate.run(plan, out, block=block, batch=batch)
    columns = "n_source method gamma lam failed coverage qte_coverage width bias rmse"
    terminal.show_table(
        f"{name}: {plan.replications} replications", summary[columns.split()].round(3)
    )
    terminal.say(f"All scores and their standard errors are in {out / 'summary.csv'}.")


def parse_numbers(flag: str, text: str) -> list[float]:
    """Numbers from "1,1.5,2", or from "1:4:51" for 51 even steps from 1 to 4."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        start, stop, count = text.split(":")
        if not 0 < int(count) <= 100_000:
            raise ValueError
        return np.linspace(float(start), float(stop), int(count)).round(12).tolist()
    except ValueError:
        raise InputError(
            f"{flag} takes numbers as 1,1.5,2 or as start:stop:count (up to 100,000); got {text!r}."
        ) from None
