"""R's files. Only the columns that are wanted are converted, so nothing else can stop the read."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ..labels import plain
from ..table import Table, Wanted
from .archives import check_packed_within
from .packages import Choices, ValueLabels, best_part, need, numbered

_NA_INTEGER64 = np.iinfo(np.int64).min


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of a pairlist: an object's attributes, or a workspace."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


class _Reader:
    def __init__(self, path: Path, name: str, encoding: str | None):
        self.rdata, self.encoding = need("rdata", "stats", name), encoding or "utf-8"
        self.file = self.rdata.parser.parse_file(path)

    def plain(self, node: Any) -> Any:
        """A vector without its attributes."""
        bare = replace(
            node, attributes=None, info=replace(node.info, attributes=False, object=False)
        )
        file = replace(self.file, object=bare)
        return self.rdata.conversion.convert(file, default_encoding=self.encoding)

    def attribute(self, node: Any, name: str) -> list[Any]:
        found = dict(_pairs(node.attributes)).get(name)
        return [] if found is None else list(self.plain(found))

    def members(self, node: Any) -> dict[str, Any]:
        if node.info.type.name == "LIST":
            return dict(_pairs(node))
        return dict(zip(map(str, self.attribute(node, "names")), node.value, strict=False))

    def frames(self) -> dict[str, Any]:
        """The file's one data frame, or those of its workspace or list."""
        top = self.file.object
        single = top.info.type.name != "LIST" and "data.frame" in self.attribute(top, "class")
        listed = top.info.type.name in ("LIST", "VEC") and not single
        objects = self.members(top) if listed else {"": top}
        lists = {k: node for k, node in objects.items() if node.info.type.name == "VEC"}
        return {
            k: node for k, node in lists.items() if "data.frame" in self.attribute(node, "class")
        }

    def columns(self, frame: Any) -> list[tuple[str, Any, int]]:
        """Each column's name, vector and place in it. A matrix gives several, as R prints them."""
        found = []
        for name, node in zip(self.attribute(frame, "names"), frame.value, strict=True):
            width = int(np.prod(self.attribute(node, "dim")[1:]))
            given = dict(_pairs(node.attributes)).get("dimnames")
            named = given is not None and given.value[-1].info.type.name == "STR"
            parts = self.plain(given.value[-1]) if given and named else range(1, width + 1)
            names = [f"{name}.{part}" for part in parts] if width > 1 else [str(name)]
            found += [(own, node, k) for k, own in enumerate(names)]
        return found

    def values(self, node: Any, part: int) -> tuple[pd.Series, dict[Any, str]]:
        """With any value labels."""
        raw, classes = self.plain(node), self.attribute(node, "class")
        if rows := self.attribute(node, "dim")[:1]:
            raw = raw[part * rows[0] : (part + 1) * rows[0]]
        gaps, raw = np.ma.getmaskarray(raw), np.ma.getdata(raw)
        if "factor" in classes:
            levels = np.array([None, *self.attribute(node, "levels")], object)
            return pd.Series(levels[np.where(gaps, 0, raw)], dtype="category"), {}
        if "integer64" in classes:
            raw = np.ascontiguousarray(raw, np.float64).view(np.int64)
            return pd.Series(pd.arrays.IntegerArray(raw, raw == _NA_INTEGER64)), {}
        values = pd.Series(raw).mask(gaps)
        for kind, unit in (("Date", "D"), ("POSIXct", "s")):
            if kind in classes:
                return pd.to_datetime(values.astype(float), unit=unit), {}
        values = values.mask(values.isin(self.attribute(node, "na_values")))
        if ends := self.attribute(node, "na_range"):
            values = values.mask(values.between(*ends))
        codes = dict(_pairs(node.attributes)).get("labels")
        if codes is None:
            return values, {}
        return values, dict(
            zip(self.plain(codes).tolist(), map(str, self.attribute(codes, "names")), strict=False)
        )


def read(path: Path, name: str, wanted: Wanted, choices: Choices) -> Table:
    check_packed_within(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of endings and encodings that it works out anyway.
        reader = _Reader(path, name, choices.encoding)
        frames = {title: reader.columns(node) for title, node in reader.frames().items()}
        named = {k: sum(plain(c[0]) in wanted.names for c in own) for k, own in frames.items()}
        columns = frames[
            best_part(named, None if "" in frames else choices.sheet, "data frame", name)
        ]
        found: list[pd.Series] = []
        labels: ValueLabels = {}
        titles = {}
        for own, node, part in (column for column in columns if plain(column[0]) in wanted.read):
            if node.info.type.name in ("LGL", "INT", "REAL", "STR"):
                values, labels[own] = reader.values(node, part)
                found.append(values.rename(own))
                titles[own] = " ".join(map(str, reader.attribute(node, "label")))
            elif plain(own) in wanted.names:
                raise InputError(
                    f"Column {own!r} of {name} is a list, or no plain vector. Give it one number "
                    "or word for each row, as unlist() does."
                )
    frame = pd.concat(found, axis=1) if found else pd.DataFrame()
    return numbered(frame, name, [column[0] for column in columns], labels, titles)
