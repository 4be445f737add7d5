"""`jaxsens analyze`: check everything, fit, ask each question, then show and write."""

import json
import re
import warnings
from dataclasses import replace
from typing import Any

from ..api import pipeline
from ..api.fit import Fit
from ..checks import narrowing
from ..data import subgroups
from ..data.columns import convert
from ..data.sources import read_tables
from ..errors import AnalysisWarning, InputError
from ..report import terminal
from ..report.analysis import analyse
from ..report.findings import Findings, contrasts_json
from ..report.output import files, folder
from ..report.output.painter import Painter, Pending
from ..runtime.threads import computing
from . import interrupts
from .request import Request

_MOST_ARMS = 20


def _check(request: Request) -> pipeline.Job:
    """Refuse all that can be refused before the fit."""
    job = pipeline.check(request.source, request.target, request.roles, request.settings)
    sample, labels, _ = job.prepared
    request.analysis.check(sample, labels, job.threshold_count, job.horizon, job.support)
    if request.subgroup:
        subgroups.members(sample.x, labels.columns, request.subgroup)
    return job


def _analyse(
    request: Request, job: pipeline.Job, painter: Painter
) -> tuple[Findings, dict[str, Pending]]:
    study = pipeline.run(job)
    if request.subgroup:
        study = narrowing.subgroup(study, request.subgroup)
    if request.trim:
        study = narrowing.trim(study)
    if request.save is not None:
        with interrupts.held_back():
            Fit(study).save(request.save)
    return analyse(study, request.analysis, request.record, painter)


def _recording(request: Request, **settings: Any) -> Request:
    record = replace(request.record, settings=request.record.settings | settings)
    return replace(request, record=record)


def _each_contrast(request: Request) -> dict[str, Request]:
    """With --control alone and more than two arms, a request for each other arm."""
    roles = request.roles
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
        requests[arm] = replace(
            _recording(request, treated=arm),
            roles=replace(roles, treated=arm),
            out=request.out and request.out / name,
            save=request.save and request.save.with_stem(f"{request.save.stem}-{name}"),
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
        asked = request.analysis.question
        question = replace(asked, alpha=asked.alpha / len(requests))
        analysis = replace(request.analysis, question=question)
        shared[arm] = replace(_recording(request, alpha=question.alpha), analysis=analysis)
    return (
        shared,
        f"The limits of the {len(requests)} contrasts are joint: each has an equal share of α.",
    )


def run(request: Request, painter: Painter) -> None:
    contrasts, scope, joint = _each_contrast(request), "", request.analysis.question.joint
    if contrasts:
        contrasts, scope = _share_alpha(contrasts, joint)
    requests = contrasts or {"": request}
    for own in (*contrasts.values(), request):
        if own.out is not None:
            folder.check_folder(own.out)
        if own.save is not None and not own.save.parent.is_dir() and own.save.parent != request.out:
            raise InputError(
                f"Cannot write {own.save}: its folder does not exist. Choose another path."
            )
    with computing(), terminal.progress(), warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        jobs = {arm: _check(own) for arm, own in requests.items()}
        if request.save is not None:
            request.save.parent.mkdir(parents=True, exist_ok=True)
        done = {arm: _analyse(own, jobs.pop(arm), painter) for arm, own in requests.items()}
    found = {arm: replace(findings, scope=scope) for arm, (findings, _) in done.items()}
    if request.out is not None:
        kinds = request.analysis.wishes.figures
        parts = [
            files.Part(found[arm], done[arm][1], kinds, own.out or request.out)
            for arm, own in requests.items()
        ]
        for note in files.write(request.out, parts, painter, interrupts.held_back):
            terminal.say(f"Warning: {note}", "yellow", stderr=True)
        terminal.say(f"Wrote the tables, figures and report.html to {request.out}.", stderr=True)
    if request.as_json:
        answer = contrasts_json([*found.values()], joint) if contrasts else found[""].strict_json()
        print(json.dumps(answer, allow_nan=False))
    else:
        for findings in found.values():
            terminal.show(findings)
