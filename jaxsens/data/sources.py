"""From the user's arguments to the source's and the target's tables."""

from typing import Any

from ..errors import InputError
from .columns import convert
from .formats.read import read_table
from .labels import plain
from .roles import Roles, named
from .summary import Summary
from .table import Table

_SOURCE_WORDS = ("source", "study", "trial")
_OF_TARGET = ("target_weights", "target_cluster", "target_strata", "target_outcome")


def _check_distinct(table: Table, roles: Roles) -> None:
    seen: dict[int, str] = {}
    uses = [("the outcome", roles.outcome), ("the treatment", roles.treatment)]
    uses += [("the sample marker", name) for name in named(roles.sample)]
    uses += [("the event", name) for name in named(roles.event)]
    for use, name in uses + [("a covariate", name) for name in roles.covariates]:
        position = table.position(name)
        if position in seen:
            raise InputError(
                f"Column {name!r} is given as {seen[position]} and again as {use}. Give it once."
            )
        seen[position] = use


def _unstack(table: Table, roles: Roles, notes: list[str]) -> list[Table]:
    marker, label = table.labelled(roles.sample), roles.source_label
    if marker.isna().any():
        raise InputError(f"{table.first(roles.sample, marker.isna())}. Mark every row's sample.")
    if label is None:
        names = convert.levels(marker)[1]
        observed = convert.levels(marker[table.column(roles.outcome).notna().to_numpy()])[1]
        found = {plain(n) for n in names if plain(n) in _SOURCE_WORDS} or set(map(plain, observed))
        if len(found) != 1:
            raise InputError(
                f"Say which value of column {roles.sample!r} marks the study with source_label= "
                f"(--source-label): one of {', '.join(map(repr, names[:20]))}."
            )
        label = found.pop()
    in_source = convert.marks_value(table, roles.sample, label, "source_label", notes)
    if in_source.all():
        raise InputError(
            f"Column {roles.sample!r} marks every row as the source. Leave out sample=."
        )
    return [
        table.rows(in_source, f"the source rows of {table.name}"),
        table.rows(~in_source, f"the target rows of {table.name}"),
    ]


def read_tables(source: Any, target: Any, roles: Roles, notes: list[str]) -> list[Table]:
    """The source's table, and the target's if it has rows."""
    if roles.sample is not None and target is not None:
        raise InputError("Give either a target table or sample=, not both.")
    has_rows = roles.sample is not None or not (target is None or isinstance(target, Summary))
    for option in _OF_TARGET:
        if not has_rows and getattr(roles, option) is not None:
            raise InputError(f"{option} needs a target sample; without one, use {option[7:]}=.")
    tables = [read_table(source, "source", roles.wanted)]
    _check_distinct(tables[0], roles)
    if roles.sample is not None:
        tables = _unstack(tables[0], roles, notes)
    elif has_rows:
        tables.append(read_table(target, "target", roles.wanted))
    notes[:0] = dict.fromkeys(note for table in tables for note in table.notes)
    return tables
