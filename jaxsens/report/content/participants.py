"""Who was studied: the comparison in words, each arm's people and events, and each table's rows."""

import numpy as np
import pandas as pd

from ...checks.narrowing import rows_within
from ...engine.study import Study
from .effects import is_binary


def arm_names(study: Study) -> list[str]:
    """The control arm and the treated, each with its column."""
    labels = study.labels
    return [
        f"{labels.title(labels.treatment)} = {labels.title(labels.treatment, arm)}"
        for arm in labels.arms
    ]


def population(study: Study) -> str:
    sample, labels = study.sample, study.labels
    whom = {
        "all": "the study's own population",
        "treated": "the study's treated people",
        "control": "the study's controls",
    }[study.weighting.population]
    if sample.has_target:
        whom = f"a target population given by {labels.rows[1]:,} rows"
    elif sample.transported:
        whom = "a target population given by a summary of its covariates"
    return whom + f", limited to those {_conditions(labels.whom)}" * bool(labels.whom)


def _conditions(whom: tuple[str, ...]) -> str:
    return " and ".join(w if w.startswith("within") else f"with {w}" for w in whom)


def event(study: Study, at: float | None = None) -> str:
    """What counted as the event, if anything did."""
    labels = study.labels
    if study.horizon is not None:
        competing = f", with {labels.competing} as a competing event" * bool(labels.competing)
        return f"{labels.event or 'the event'} by {labels.amount(study.horizon)}{competing}"
    if at is not None:
        return f"{labels.outcome_title} ≤ {labels.amount(at)}"
    if not is_binary(study):
        return ""
    value = labels.title(labels.outcome, f"{study.sample.outcome[study.sample.seen].max():g}")
    return labels.outcome_title + f" = {value}" * (not labels.indicator)


def question(studies: list[Study]) -> str:
    """Who is compared with whom, on what, and in which population."""
    study, sizes = studies[0], [arms(study).people for study in studies]
    treated = ", ".join(
        f"{arm_names(study)[1]} ({size[1]:,} people)"
        for study, size in zip(studies, sizes, strict=True)
    )
    outcome = study.labels.measure
    if study.horizon is not None:
        outcome += f", the time to {event(study).replace(' by ', ', up to ', 1)}"
    verb = "is" if len(studies) == 1 else "are each"
    return (
        f"{treated} {verb} compared with {arm_names(study)[0]} ({sizes[0][0]:,} people) on "
        f"{outcome}. The effects are for {population(study)}."
    )


def arms(study: Study, at: float | None = None) -> pd.DataFrame:
    """Unweighted counts of those in the study whom the results draw on."""
    sample, horizon = study.sample, study.horizon
    used = sample.in_source * (sample.weight > 0) * sample.in_subgroup * sample.people
    seen, outcome = sample.arms.any(0), sample.outcome
    marks = {"people": True, "events": None}
    if horizon is not None:
        marks["events"] = seen & sample.event & (outcome <= horizon)
        if sample.competing is not None:
            marks["competing"] = seen & sample.competing & (outcome <= horizon)
        marks["censored_early"] = seen & ~sample.ended & (outcome < horizon)
    elif event(study, at):
        marks["events"] = seen & (outcome == outcome[seen].max() if at is None else outcome <= at)
    if sample.observed is not None:
        marks["missing_outcome"] = ~seen
    counts = {
        name: np.nan
        if rows is None
        else [round((used * rows) @ (sample.treatment == arm)) for arm in (0, 1)]
        for name, rows in marks.items()
    }
    return pd.DataFrame({"arm": arm_names(study), **counts, "event": event(study, at)})


def rows(study: Study) -> pd.DataFrame:
    """From the rows read to those used; the columns between them add up to the difference."""
    labels, whole, used = study.labels, rows_within(study, narrowed=False), rows_within(study)
    table = []
    for k, name in enumerate(("study", "target")[: len(study.sample.parts)]):
        chosen = labels.lengths[k] if labels.lengths else whole[k]
        origin = labels.origins[k] if labels.origins else None
        read, trimmed = origin.rows if origin else chosen, labels.trimmed[k]
        outside = whole[k] - used[k] - trimmed
        table.append((name, read, read - chosen, chosen - whole[k], outside, trimmed, used[k]))
    columns = ["table", "read", "not_chosen", "dropped", "outside_subgroup", "trimmed", "used"]
    return pd.DataFrame(table, columns=columns)
