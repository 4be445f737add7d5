"""`jaxsens analyze`: check everything, fit, ask each question, then show and write."""

import json
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..api import pipeline
from ..api.fit import Fit
from ..checks import narrowing
from ..data import subgroups
from ..data.columns import convert
from ..data.columns.decode import find_covariate
from ..data.sources import read_tables
from ..engine.options import FRONTIER_DRAWS
from ..engine.study import Study
from ..errors import AnalysisWarning, InputError
from ..estimands import cdf, frontier, mean, quantiles, risk, survival
from ..estimands.question import Question
from ..report import figures, folder, terminal
from ..report.findings import Findings, Subgroups, contrasts_json
from ..report.painter import Painter, Picture
from ..runtime.progress import track
from ..runtime.threads import computing
from . import interrupts
from .request import Request

_MOST_ARMS = 20


def _questions(request: Request) -> tuple[Question, Question, Question]:
    """For quantile effects; for other results with a band; and for the frontier."""
    asked = request.question
    # Wald intervals exist for effects alone; the paper pairs them with its uniform bands.
    banded = replace(asked, band="uniform") if asked.band == "wald" else asked
    return (
        asked,
        banded,
        banded if request.conclusion.kind == "quantile" else replace(asked, band="studentized"),
    )


def _check(request: Request) -> pipeline.Job:
    """Refuse all that can be refused before the fit."""
    job, wishes = (
        pipeline.check(request.source, request.target, request.roles, request.settings),
        request.wishes,
    )
    (asked, _, of_frontier), conclusion = _questions(request), request.conclusion
    asked.query(wishes.tau, job.threshold_count)
    if wishes.frontier:
        conclusion.sized(of_frontier).query(conclusion.taus, job.threshold_count, FRONTIER_DRAWS)
    sample, encoded = job.prepared.sample, job.prepared.labels.columns
    for name in [
        *(name for group in wishes.benchmarks or () for name in group),
        *[wishes.by] * bool(wishes.by),
    ]:
        find_covariate(encoded, name)
    if wishes.subgroup:
        subgroups.members(sample.x, encoded, wishes.subgroup)
    for flag, times in (("--survival", wishes.survival), ("--risk-at", wishes.risk_at)):
        if times is not None:
            survival.check_times(job.horizon, flag, times)
    if wishes.risk and wishes.risk_at is None and job.horizon is None:
        risk.binary_values(sample, job.support, request.roles.outcome)
    return job


def _by_subgroup(study: Study, request: Request) -> Subgroups:
    """The main effect in each subgroup of one covariate."""
    wishes, (asked, _, _) = request.wishes, _questions(request)
    population = study.raw_weights.level.reshape(study.sample.size, -1).sum(1) > 0
    results, skipped = {}, []

    def effect(study: Study) -> Any:
        if wishes.risk:
            return risk.risk(study, asked, wishes.risk_at, wishes.risk)
        if wishes.ate:
            return mean.ate(study, asked)
        return quantiles.qte(study, asked, min(wishes.tau, key=lambda tau: abs(tau - 0.5)))

    for condition in track(
        subgroups.split(study.sample.x[population], study.labels.columns, wishes.by), "Subgroups"
    ):
        try:
            part = narrowing.subgroup(study, {wishes.by: condition})
        except InputError as error:
            skipped.append(f"A subgroup has no result. {error}")
        else:
            results[part.labels.whom[-1]] = effect(part)
    return Subgroups({"all": effect(study)} | results, tuple(skipped))


def _steps(study: Study, request: Request) -> dict[str, Callable[[], Any]]:
    """Each result that is wanted, by its name in `Findings`, and after all that its plot shows."""
    fit, wishes, (asked, banded, of_frontier) = Fit(study), request.wishes, _questions(request)
    largest = replace(banded, gamma=asked.gamma.max(), lam=asked.lam.max(), joint=False)
    censored, out = study.horizon is not None, wishes.out is not None
    steps: dict[str, tuple[Any, Callable[[], Any]]] = {
        "qte": (True, partial(quantiles.qte, study, asked, wishes.tau)),
        "diagnostics": (
            True,
            partial(fit.diagnostics, wishes.tau, gamma=asked.gamma, lam=asked.lam),
        ),
        "ate": (wishes.ate, partial(mean.ate, study, asked)),
        "means": (wishes.means, partial(mean.means, study, asked)),
        "risk": (wishes.risk, partial(risk.risk, study, asked, wishes.risk_at, wishes.risk or "")),
        "quantiles": (wishes.quantiles, partial(quantiles.quantiles, study, banded, wishes.tau)),
        "survival": (
            wishes.survival,
            partial(survival.survival, study, replace(asked, band="studentized"), wishes.survival),
        ),
        "calibration": (
            wishes.benchmarks != [] and study.labels.columns,
            partial(fit.calibrate, wishes.benchmarks, quantile=wishes.calibration_quantile),
        ),
        "shift": (
            request.roles.target_outcome,
            partial(fit.least_shift, gamma=asked.gamma, alpha=asked.alpha),
        ),
        "frontier": (
            wishes.frontier,
            partial(frontier.frontier, study, of_frontier, request.conclusion),
        ),
        "subgroups": (wishes.by, partial(_by_subgroup, study, request)),
        "cdf": (out, partial(cdf.cdf, study, largest)),
        "curves": (
            out and censored,
            partial(
                survival.survival, study, replace(largest, gamma=1, lam=1, band="studentized"), None
            ),
        ),
    }
    return {name: step for name, (wanted, step) in steps.items() if wanted}


def _analyse(
    request: Request, job: pipeline.Job, painter: Painter
) -> tuple[Findings, dict[str, Callable[[], Picture]]]:
    """The findings, and their figures, each of which starts once its result is in."""
    wishes, study = request.wishes, pipeline.run(job)
    if wishes.subgroup:
        study = narrowing.subgroup(study, wishes.subgroup)
    if wishes.trim:
        study = narrowing.trim(study)
    if wishes.save is not None:
        with interrupts.held_back():
            Fit(study).save(wishes.save)
    results: dict[str, Any] = {}
    started: dict[str, Callable[[], Picture]] = {}
    for name, result in terminal.run_steps(_steps(study, request)):
        results[name] = result
        findings = Findings(request.shown, study, **results)
        plots = figures.plots(findings) if wishes.out is not None else {}
        started = {key: started.get(key) or painter(draw) for key, draw in plots.items()}
    return findings, started


def _each_contrast(request: Request) -> dict[str, Request]:
    """With --control alone and more than two arms, a request for each other arm."""
    roles, wishes = request.roles, request.wishes
    if roles.control is None or roles.treated is not None:
        return {}
    table = read_tables(request.source, request.target, roles, [])[0]
    rest = table.rows(~convert.marks_value(table, roles.treatment, roles.control, "control", []))
    arms, requests = convert.arm_names(rest, roles.treatment), {}
    if len(arms) > _MOST_ARMS:
        raise InputError(
            f"Column {roles.treatment!r} has {len(arms) + 1} values, too many for arms. Check it, "
            "or give --treated."
        )
    if len(arms) > 1 and roles.propensity is not None:
        raise InputError(
            "--propensity is the chance of one treated arm. Give --treated too, or leave it out."
        )
    for number, arm in enumerate(arms if len(arms) > 1 else (), 1):
        name = f"arm{number}-" + re.sub(r"\W+", "_", arm)[:40]
        save = wishes.save and wishes.save.with_stem(f"{wishes.save.stem}-{name}")
        own = replace(wishes, out=wishes.out and wishes.out / name, save=save)
        requests[arm] = replace(
            request,
            roles=replace(roles, treated=arm),
            wishes=own,
            shown=request.shown | {"treated": arm},
        )
    return requests


def _share_alpha(requests: dict[str, Request], joint: bool) -> tuple[dict[str, Request], str]:
    """With --joint, Bonferroni's rule makes the limits hold for all contrasts at once."""
    if not joint:
        return (
            requests,
            f"The limits of each of the {len(requests)} contrasts hold alone, and are not joint. "
            "Add --joint for that.",
        )
    shared = {}
    for arm, request in requests.items():
        alpha = request.question.alpha / len(requests)
        shared[arm] = replace(
            request,
            question=replace(request.question, alpha=alpha),
            shown=request.shown | {"alpha": alpha},
        )
    return (
        shared,
        f"The limits of the {len(requests)} contrasts are joint: each has an equal share of α.",
    )


def _write(findings: Findings, started: dict[str, Callable[[], Picture]], out: Path) -> None:
    # The last figures may still be drawing, so all that needs none is done first.
    with_figures = folder.draft(findings)
    pictures = {name: finish() for name, finish in started.items()}
    files = with_figures({name: picture.png for name, picture in pictures.items()})
    with interrupts.held_back():
        folder.publish(out, files)
    for note in dict.fromkeys(note for picture in pictures.values() for note in picture.warnings):
        terminal.say(f"Warning: {note}", "yellow", stderr=True)
    terminal.say(f"Wrote the tables, figures and report.html to {out}.", stderr=True)


def run(request: Request, painter: Painter) -> None:
    contrasts, scope = _each_contrast(request), ""
    if contrasts:
        contrasts, scope = _share_alpha(contrasts, request.question.joint)
    requests = contrasts or {"": request}
    for own in requests.values():
        if own.wishes.out is not None:
            folder.check_folder(own.wishes.out)
        if (
            own.wishes.save is not None
            and not own.wishes.save.parent.is_dir()
            and own.wishes.save.parent != own.wishes.out
        ):
            raise InputError(
                f"Cannot write {own.wishes.save}: its folder does not exist. Choose another path."
            )
    with computing(), terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        jobs = {arm: _check(own) for arm, own in requests.items()}
        for own in requests.values():
            if own.wishes.save is not None:
                own.wishes.save.parent.mkdir(parents=True, exist_ok=True)
        done = {arm: _analyse(own, jobs.pop(arm), painter) for arm, own in requests.items()}
    found = {arm: replace(findings, scope=scope) for arm, (findings, _) in done.items()}
    for arm, findings in found.items():
        if (out := requests[arm].wishes.out) is not None:
            _write(findings, done[arm][1], out)
        if not request.wishes.as_json:
            terminal.show(findings)
    if request.wishes.as_json:
        answer = (
            contrasts_json(list(found.values()), request.question.joint)
            if contrasts
            else found[""].strict_json()
        )
        print(json.dumps(answer, allow_nan=False))
