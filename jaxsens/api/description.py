"""What was fitted, and on whom."""

from ..engine.study import Study
from ..estimands.question import among, effect_of
from ..nuisance.plans import in_words

_MOST_NAMED = 12


def describe(study: Study) -> tuple[str, dict[str, str]]:
    """A heading, and facts by name."""
    labels, sample, plan = study.labels, study.sample, study.plan
    target = "a summary as its target" if sample.transported else "its own target"
    target = f"{labels.rows[1]:,} target rows" if sample.has_target else target
    head = (
        f"Fit of {labels.measure} on {effect_of(study)}{among(study)}: {labels.rows[0]:,} "
        f"source rows, {target}"
    )
    used = sample.in_source * (sample.weight > 0) * sample.in_subgroup * sample.people
    arms = (
        f"{round(used @ (sample.treatment == arm)):,} with {labels.title(labels.treatment)} = "
        + labels.title(labels.treatment, labels.arms[arm])
        for arm in (1, 0)
    )
    facts = {"arms": ", against ".join(arms)}
    if study.horizon is not None:
        facts["event"] = f"{labels.event or 'as given'}, up to {labels.amount(study.horizon)}"
    if plan is not None:
        names = list(dict.fromkeys(labels.title(column.covariate) for column in labels.columns))
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        facts["covariates"] = (", ".join(names[:_MOST_NAMED]) or "none") + more
    facts["learner"] = in_words(plan) + (f", in {plan.folds} folds" if plan else "")
    return head, facts
