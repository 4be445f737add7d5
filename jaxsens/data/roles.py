"""Which column is what."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, check_share
from .labels import plain
from .table import Wanted

MISSING = ("error", "drop", "impute", "impute_and_drop", "model")
# The options that name one column, and what messages call that column.
SINGLE = {
    "outcome": "outcome",
    "treatment": "treatment",
    "event": "event",
    "sample": "sample marker",
    "weights": "weights",
    "target_weights": "weights",
    "counts": "counts",
    "cluster": "cluster",
    "target_cluster": "cluster",
    "strata": "strata",
    "target_strata": "strata",
    "target_outcome": "outcome",
}
# Columns that would show a table to have several rows for a person; CDISC's come first.
PERSON_NAMES = (
    "usubjid", "subjid", "id", "pid", "seqn", "subject", "patient", "participant", "patid", "ptid",
    *(
        f"{who}{gap}id"
        for who in ("subject", "patient", "participant", "person", "record")
        for gap in ("", "_", " ", ".")
    ),
)  # fmt: skip
OCCASION_NAMES = (
    "paramcd",
    "param",
    "avisit",
    "avisitn",
    "visit",
    "visitnum",
    "wave",
    "redcap_event_name",
)


def named(*names: Any) -> list[Any]:
    return [name for name in names if name is not None]


def _names(option: str, names: Any) -> tuple[Any, ...]:
    if np.ndim(names) > 1 or (getattr(names, "ndim", 0) == 1 and names.dtype.kind == "f"):
        raise InputError(
            f"{option} must be the names of columns, and not their values. Put the values in "
            "the table, and list their names here."
        )
    return (names,) if isinstance(names, str) else () if names is None else tuple(names)


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The arguments of `fit` that concern the tables, checked as far as they can be alone."""

    outcome: Any
    treatment: Any
    covariates: Any
    categorical: Any = ()
    treated: Any = None
    control: Any = None
    propensity: Any = None
    event: Any = None
    event_value: Any = None
    weights: Any = None
    target_weights: Any = None
    counts: Any = None
    cluster: Any = None
    target_cluster: Any = None
    strata: Any = None
    target_strata: Any = None
    target_outcome: Any = None
    sample: Any = None
    source_label: Any = None
    missing: str = "error"
    competing: Any = None
    outcome_value: Any = None
    labels: Any = None
    units: str | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, MISSING)
        for option in ("covariates", "categorical"):
            object.__setattr__(self, option, _names(option, getattr(self, option)))
        for option in (*SINGLE, "propensity"):
            if np.ndim(getattr(self, option)):
                number = ", or one number" * (option == "propensity")
                raise InputError(
                    f"{option} must be the name of one column{number}. Add the values to the table."
                )
        if self.propensity is not None and self.propensity_column is None:
            check_share("propensity", self.propensity)
        for name in self.categorical:
            if plain(name) not in map(plain, self.covariates):
                raise InputError(
                    f"{name!r} is listed as categorical but is not among the covariates."
                )
        if self.source_label is not None and self.sample is None:
            raise InputError("source_label needs sample=, the column that marks each row's sample.")
        for option in ("event_value", "competing"):
            if getattr(self, option) is not None and self.event is None:
                raise InputError(
                    f"{option} needs event=, the column that says how each time ended."
                )
        if self.outcome_value is not None and self.event is not None:
            raise InputError("outcome_value is for a binary outcome. For a time, use event_value.")

    @property
    def propensity_column(self) -> str | None:
        return self.propensity if isinstance(self.propensity, str) else None

    @property
    def wanted(self) -> Wanted:
        names = named(*(getattr(self, option) for option in SINGLE), self.propensity_column)
        identifiers = named(self.cluster, self.target_cluster, self.strata, self.target_strata)
        return Wanted(
            set(map(plain, [*names, *self.covariates])),
            frozenset(map(plain, identifiers)),
            frozenset(map(plain, named(*self.categorical, self.sample))),
            frozenset((*PERSON_NAMES, *OCCASION_NAMES)),
        )
