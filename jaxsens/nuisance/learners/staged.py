"""Nuisances in stages: a linear model, terms if a `Finder` is given, then a network."""

from typing import Any

import numpy as np

from ...runtime.arrays import Array, add_at, known, matmul, namespace, sigmoid
from ...runtime.blocks import with_weight
from ...runtime.random import Key
from ..folds import Outcome, Stage, Task
from ..spells import Spells
from ..terms.finder import Finder
from . import probit, with_terms
from .cdfs import Parameters
from .hazards import fit_hazards, proportional_risks
from .linear import fit_location_scale
from .losses import PACE, in_arm
from .regression import logistic
from .training import MIN_HOLDOUT, Trainer

_BOTH_ARMS = np.array([[0], [1]], np.float32)


def _report(task: Task, finder: Finder | None, trained: Array, losses: Any, fitted: Any) -> None:
    """`losses` has each stage's sum over each fold's own rows."""
    if not finder and not known(trained.any(), True):
        task.notes.append(
            f"No network was trained for the {task.name}: fewer than {MIN_HOLDOUT} effective "
            "rows could be held out to check one. Its linear model was used alone."
        )
    if task.stages is not None and (rows := float(task.weight.sum())):
        for name in ("linear", "terms", "network"):
            if name in losses:
                found = finder.words(fitted) if finder and name == "terms" else ()
                task.stages.append(
                    Stage(task.name, name, float(losses[name].sum()) / rows, rows, found)
                )


def _held_out(task: Task, weight: Array, stages: dict[str, Any], loss: Any) -> dict[str, Array]:
    """Each stage's weighted sum of `loss(stage, rows)`, if it is wanted."""
    if task.stages is None:
        return {}
    rows = np.flatnonzero(weight)
    return {name: matmul(weight[rows], loss(stage, rows)) for name, stage in stages.items()}


def probability(key: Key, trainer: Trainer, label: Array) -> Array:
    xp, task = namespace(label), trainer.task
    sign = xp.where(label, np.float32(-1), np.float32(1))
    finder = Finder(task) if trainer.after_terms else None

    def one_fold(key: Key, weight: Array, own: Array) -> tuple[Array, Any]:
        stages, fitted = {"linear": (odds := logistic(task.x, label, weight))}, None
        if finder:
            fitted, odds = finder.logistic(label, weight, odds)
            stages["terms"] = odds
        rows = with_weight(own)
        found, trained = trainer.correction(key, xp.stack([odds, sign], 1), weight, rows)
        stages["network"] = odds = add_at(odds.copy(), rows, found[:, 0])
        losses = _held_out(
            task,
            task.weight * own,
            stages,
            lambda v, k: np.logaddexp(0, sign[k] * v[k], dtype=float),
        )
        return odds, (trained, losses, fitted)

    odds, about = task.each_fold(key, one_fold, heavy=True)
    _report(task, finder, *about)
    return sigmoid(odds)


def cdf(key: Key, trainer: Trainer, outcome: Outcome) -> Parameters:
    """A mixture of a location-scale model and a probit one, which the network corrects."""
    task, arm = trainer.task, outcome.treatment
    xp, finder = namespace(task.x), Finder(task, arm) if trainer.after_terms else None

    def one_fold(key: Key, weight: Array, own: Array) -> tuple[Any, Any]:
        scores, ends, middle = probit.normal_scores(outcome, weight)
        stages, fitted = {}, None
        if finder:
            heads, linear, table, fitted = with_terms.outcome_models(
                finder, outcome, middle, weight
            )
        else:
            heads = probit.linear_heads(task.x, arm, middle, weight)
            linear, table = fit_location_scale(task.x, outcome, weight)
        # From here on, few rows matter but the fold's own.
        typical, held = probit.averaged(weight), probit.averaged(weight * task.holdout)
        rows = with_weight(own | (typical > 0) | (held > 0))
        facts = [arm[:, None].astype(ends.dtype), ends, probit.own_arm(heads, arm)]
        heads, linear = probit.with_bends(heads[rows]), linear.take(rows)
        facts, seen = probit.with_bends(xp.concatenate(facts, 1)), outcome.take(rows)
        found, trained = trainer.correction(key, facts, weight, rows)
        del facts, ends, middle

        def mixed(heads: Array) -> probit.Mixture:
            matched = probit.match_marginals(heads, scores, seen.treatment, typical[rows])
            mixture = probit.Mixture(heads, matched, linear, table, xp.float32(0))
            return mixture.with_best_share(seen, held[rows])

        final = mixed(heads + PACE * in_arm(found[:, None], _BOTH_ARMS))
        if task.stages is not None:
            stages["terms" if finder else "linear"] = mixed(heads) if found.any() else final
            stages["network"] = final
            if finder:
                alone, its_table = fit_location_scale(task.x, outcome, weight)
                stages["linear"] = probit.Mixture(heads, scores, alone.take(rows), its_table, 1)
        counted, kept = (task.weight * own)[rows], with_weight(own[rows])
        losses = _held_out(task, counted, stages, lambda model, k: model.brier(seen, k))
        about = trained, losses, fitted
        return (final.heads[kept], linear.take(kept)), (final.scores, table, final.share, about)

    (heads, (location, scale)), (scores, tables, share, about) = task.each_fold(
        key, one_fold, heavy=True
    )
    _report(task, finder, *about)
    return Parameters(task.fold, outcome.cuts, location, scale, tables, heads, scores, share)


def hazard(key: Key, trainer: Trainer, spells: Spells) -> Array:
    xp, task, events = namespace(spells), trainer.task, spells.events
    finder = Finder(task, spells.arm) if trainer.after_terms else None

    def risks(key: Key, weight: Array, own: Array) -> tuple[Array, Any]:
        stages, fitted = {"linear": (risk := proportional_risks(task.x, spells, weight))}, None
        if finder:
            fitted, risk = with_terms.risks(finder, spells, weight, risk)
            stages["terms"] = risk
        facts = xp.column_stack([spells.arm, events, spells.expected(risk, weight)])
        rows = with_weight(own | (weight > 0))
        found, trained = trainer.correction(key, facts, weight, rows)
        stages["network"] = risk = add_at(risk.copy(), rows, in_arm(found[:, None], _BOTH_ARMS))
        losses = _held_out(
            task, task.weight * own, stages, lambda v, k: spells.deviance(v, weight)[k]
        )
        return risk, (trained, losses, fitted)

    hazards, about = fit_hazards(key, task, spells, risks, heavy=True)
    _report(task, finder, *about)
    return hazards
