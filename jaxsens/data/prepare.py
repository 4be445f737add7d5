"""From the user's tables and column names to a checked `Sample`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .columns import convert, events, suspects
from .columns.encode import encode, number_cells
from .columns.gaps import keep_rows
from .columns.outcomes import Outcomes, read_outcomes
from .columns.readings import describe_tables, event_in_words
from .columns.where import check_one_row_each
from .labels import Labels
from .roles import Roles, named
from .sample import OTHER_ARM, Sample
from .sources import read_tables
from .summary import Summary, departures
from .table import Table
from .units import Units, arrange, vacant_units


class Prepared(NamedTuple):
    sample: Sample
    labels: Labels
    notes: tuple[str, ...]


class _Design(NamedTuple):
    """One table's columns of each kind, or None."""

    weights: Any
    counts: Any
    cluster: Any
    strata: Any


def _target_design(table: Table, roles: Roles, notes: list[str]) -> _Design:
    """Counts and clusters are shared with the study, where the target has those columns."""

    def shared(name: Any, otherwise: str) -> Any:
        if name is None or (table.has(name) and table.column(name).notna().any()):
            return name
        notes.append(f"The target has no {name!r}, so its rows count as {otherwise}.")
        return None

    cluster = roles.target_cluster or shared(roles.cluster, "independent")
    return _Design(
        roles.target_weights, shared(roles.counts, "one person each"), cluster, roles.target_strata
    )


def _gaps(table: Table, design: _Design, roles: Roles, source: bool) -> dict[Any, np.ndarray]:
    """The missing cells of each column, other than covariates, that needs values."""
    names = named(*design, roles.propensity_column, roles.treatment if source else None)
    gaps = {name: table.column(name).isna().to_numpy() for name in names}
    if not source or roles.missing == "model":
        return gaps
    needed: Any = True
    if roles.treated is not None and roles.control is not None and not table.frame.empty:
        # The other arms only describe the population, so their outcomes may be missing.
        arms = {"treated": roles.treated, "control": roles.control}
        needed = np.any(
            [convert.marks_value(table, roles.treatment, v, k, []) for k, v in arms.items()], 0
        )
    outcomes = named(roles.outcome, roles.event)
    return {name: table.column(name).isna().to_numpy() & needed for name in outcomes} | gaps


def _excused(table: Table, design: _Design, roles: Roles) -> dict[Any, np.ndarray]:
    """A row with a weight or a count of 0 needs only its place in the design."""
    zeros = [convert.numbers(table, name) == 0 for name in named(design.weights, design.counts)]
    names = named(roles.outcome, roles.event, roles.treatment, roles.propensity_column, *design[:2])
    return {name: np.any(zeros, 0) for name in (*names, *roles.covariates) if zeros}


def _identifiers(table: Table, name: Any, notes: list[str]) -> np.ndarray | None:
    if name is None:
        return None
    codes, names = convert.levels(table.column(name))
    if len({text.casefold() for text in names}) < len(names):
        notes.append(
            f"Column {name!r} of {table.name} has values that differ only in letter case; they "
            "were kept apart."
        )
    return codes


class _Part(NamedTuple):
    """One table's rows: their weights, their strata, and their order.

    Attributes:
        vacant: the strata of the units that lost all their rows.
    """

    weight: np.ndarray
    stratum: np.ndarray
    units: Units
    people: int
    vacant: np.ndarray


def _part(whole: Table, keep: np.ndarray, design: _Design, notes: list[str]) -> _Part:
    table = whole if keep.all() else whole.rows(keep)
    weight = convert.weights(table, design.weights)
    count = None if design.counts is None else convert.counts(table, design.counts)
    if design.weights is not None:
        suspects.check_codes(design.weights, table, weight, notes)
    cluster, stratum = (_identifiers(whole, name, notes) for name in design[2:])
    kept = (None if codes is None else codes[keep] for codes in (cluster, stratum))
    units = arrange(weight if count is None else weight * count, count, *kept)
    if not units.rows.size:
        raise InputError(f"No row of {table.name} has both a weight and a count above 0.")
    people = len(weight) if count is None else int(count.sum())
    if stratum is None:
        return _Part(weight, np.full(weight.size, -1), units, people, np.zeros(0, int))
    used, stands_for = np.flatnonzero(keep)[units.rows], np.ones(keep.size, int)
    stands_for[keep] = 1 if count is None else count
    vacant = vacant_units(used, stands_for, cluster, stratum)
    sizes = np.bincount(np.r_[stratum[used][np.unique(units.unit, return_index=True)[1]], vacant])
    if lonely := int((sizes[np.unique(stratum[used])] == 1).sum()):
        notes.append(
            f"{lonely} of the strata in {design.strata!r} have one sampling unit. Each such "
            "unit's distance from the overall mean counts as its error, which errs on the "
            "wide side."
        )
    return _Part(weight, stratum[keep], units, people, vacant)


def _target_outcomes(table: Table, roles: Roles, control: str, notes: list[str]) -> Outcomes:
    """Those of the target's untreated rows, if they were asked for."""
    used = np.full(len(table.frame), roles.target_outcome is not None)
    if not used.any():
        return Outcomes(np.zeros(used.size), used, used, used)
    if table.has(roles.treatment) and table.column(roles.treatment).notna().any():
        used = convert.marks_value(
            table, roles.treatment, control, "the target's untreated arm", notes
        )
    found = read_outcomes(table, roles.target_outcome, roles, used, notes, in_study=False)
    if found.known.sum() < 10:
        raise InputError(
            f"Column {roles.target_outcome!r} of {table.name} has {found.known.sum()} outcomes of "
            "untreated people, and needs at least 10. Leave out target_outcome."
        )
    return found


def prepare(source: Any, target: Any, roles: Roles, cells: bool) -> Prepared:
    """Read, check and encode both samples; `cells` also numbers the covariate cells."""
    notes: list[str] = []
    whole = read_tables(source, target, roles, notes)
    designs = [_Design(roles.weights, roles.counts, roles.cluster, roles.strata)]
    designs += [_target_design(table, roles, notes) for table in whole[1:]]
    if roles.event is not None:
        events.refuse_selective_gaps(whole[0], roles)
    kept = [
        keep_rows(
            table,
            _gaps(table, design, roles, table is whole[0]),
            roles.covariates,
            roles.missing,
            notes,
            _excused(table, design, roles),
        )
        for table, design in zip(whole, designs, strict=True)
    ]
    tables = [t if keep.all() else t.rows(keep) for t, keep in zip(whole, kept, strict=True)]
    for table, design in zip(tables, designs, strict=True):
        if design.counts is None:
            check_one_row_each(table, roles.wanted.names, design.cluster is not None, notes)

    suspects.check_spelling(roles.treatment, tables[0], notes)
    treatment, arms = convert.treatment(
        tables[0], roles.treatment, roles.treated, roles.control, notes
    )
    compared = treatment != OTHER_ARM
    outcomes = [read_outcomes(tables[0], roles.outcome, roles, compared, notes)]
    if not outcomes[0].known.any():
        raise InputError(f"Outcome {roles.outcome!r} is missing in both arms. Check the column.")
    outcomes += [_target_outcomes(table, roles, arms[0], notes) for table in tables[1:]]
    value, known, event, competing = map(np.concatenate, zip(*outcomes, strict=True))
    parts = [_part(*own, notes) for own in zip(whole, kept, designs, strict=True)]

    rows = np.concatenate(
        [p.units.rows + start for p, start in zip(parts, (0, treatment.size), strict=False)]
    )
    weights = [part.weight[part.units.rows] * part.units.people for part in parts]
    weight, count = (
        np.concatenate([w / w.sum() for w in weights]),
        np.concatenate([p.units.people for p in parts]),
    )
    x, encoded = encode(
        tables, roles.covariates, roles.categorical, np.bincount(rows, weight, value.size), notes
    )
    propensity = None
    if roles.propensity_column is not None:
        propensity = np.concatenate([convert.probabilities(t, roles.propensity) for t in tables])
    elif roles.propensity is not None:
        propensity = np.full(value.size, float(roles.propensity))
    in_source = np.arange(value.size) < treatment.size
    sample = Sample(
        x=x,
        cell=np.zeros(value.size, np.int32),
        treatment=np.pad(treatment, (0, value.size - treatment.size)),
        outcome=value,
        weight=value,
        unit=value,
        propensity=propensity,
        stratum=np.concatenate([p.stratum for p in parts])
        if any(d.strata for d in designs)
        else None,
        event=None if roles.event is None else event,
        competing=None if roles.competing is None else competing,
        observed=None if outcomes[0].known[compared].all() else known,
        reported=None if roles.target_outcome is None else known & ~in_source,
        position=np.concatenate([np.flatnonzero(keep) for keep in kept]),
        vacant=tuple(p.vacant for p in parts) if any(p.vacant.size for p in parts) else (),
        n_source=parts[0].units.rows.size,
        units=tuple(int(part.units.unit[-1]) + 1 for part in parts),
        several_arms=not compared.all(),
    ).take(
        rows,
        weight=weight,
        unit=np.concatenate([p.units.unit for p in parts]),
        count=count if (count > 1).any() else None,
    )
    if cells:
        cell, number = number_cells(sample.x, encoded, parts[0].people)
        sample = replace(sample, cell=cell, cells=number)
    if summarised := isinstance(target, Summary):
        departure, member = departures(target, sample.x, encoded, sample.weight, notes)
        size = target.n and float(target.n)
        sample = replace(sample, departure=departure, member=member, summary_size=size)
    if sample.observed is not None:
        control, treated = (1 - outcomes[0].known[treatment == arm].mean() for arm in (0, 1))
        notes.append(
            f"{roles.outcome!r} is missing for {control:.1%} of the control arm and {treated:.1%} "
            "of the treated. It is taken to be missing at random, given the arm and the "
            "covariates."
        )
    labels = replace(
        describe_tables(whole, [*map(_Design._asdict, designs)], roles, encoded, arms),
        event=event_in_words(tables[0], roles, outcomes[0].event),
        rows=tuple(part.people for part in parts),
        origins=tuple(t.origin for t in whole) + ((target._origin,) if summarised else ()),
    )
    labels = labels.worded(roles.labels, roles.units)
    return Prepared(sample, labels, tuple(dict.fromkeys(notes)))


def check_arms(sample: Sample, least: int, treatment: Any, fix: str) -> None:
    """Raise unless each arm, and the target, has `least` independent units."""
    kind = "clusters" if sample.clustered else "rows"
    for code, name in enumerate(("control", "treated")):
        count = np.count_nonzero(np.bincount(sample.unit[sample.arms[code]]))
        if count < least:
            raise InputError(
                f"The {name} arm of {treatment!r} has {count} {kind}, and needs at least "
                f"{least}. {fix}"
            )
    if sample.units[-1] < least:
        raise InputError(
            f"The target has {sample.units[-1]} {kind}, and needs at least {least}. {fix}"
        )
