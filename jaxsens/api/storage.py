"""A fit on disk: a NumPy .npz archive with a JSON manifest, and no pickle."""

import json
import os
from typing import Any

import numpy as np

from ..data.encode import Column
from ..data.sample import Sample
from ..errors import InputError
from ..inference.study import Study
from ..nuisance.crossfit import Nuisances, Plan
from ..nuisance.learners import describe, restore
from ..runtime.files import replacing

FORMAT, VERSION = "jaxsens-fit", 1
_ROW_FIELDS = ("x", "cell", "treatment", "outcome", "weight", "unit")
_CDFS = ("source_cdf", "target_cdf")


def write(study: Study, path: str | os.PathLike[str]) -> None:
    sample, plan = study.sample, study.plan
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "layout": {"n_source": sample.n_source, "units": sample.units, "cells": sample.cells},
        "plan": plan and [*map(describe, plan.learners), plan.folds, plan.repeats],
        "columns": study.columns,
        "rows": study.rows,
        "names": [study.outcome, study.treatment],
        "seed": study.seed,
        "warnings": study.warnings,
    }
    arrays: dict[str, Any] = {name: getattr(sample, name) for name in _ROW_FIELDS}
    arrays.update(zip(_CDFS, study.nuisances.cdfs, strict=False))
    arrays.update(
        propensity=study.nuisances.propensity,
        density_ratio=study.nuisances.density_ratio,
        thresholds=study.thresholds,
        support=study.support,
        clipping=[study.min_propensity, study.max_ratio],
        manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8),
    )
    if sample.propensity is not None:
        arrays["known_propensity"] = sample.propensity
    with replacing(path) as file:
        np.savez(file, **arrays)


def _check_shapes(study: Study) -> None:
    sample, nuisances = study.sample, study.nuisances
    sizes = [len(sample.weight[part]) * study.repeats for part in sample.parts]
    fine = (
        all(len(getattr(sample, name)) == sample.size for name in _ROW_FIELDS)
        and [cdf.shape for cdf in nuisances.cdfs] == [(2, n, study.thresholds.size) for n in sizes]
        and nuisances.propensity.shape == nuisances.density_ratio.shape == (sum(sizes),)
    )
    if not fine:
        raise ValueError("its arrays do not fit together")


def _assemble(archive: Any, path: str | os.PathLike[str]) -> Study:
    manifest = json.loads(archive["manifest"].tobytes())
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} was saved by a newer jaxsens (format version {manifest['version']}; this "
            f"one reads up to {VERSION}). Upgrade jaxsens to open it."
        )
    layout, plan = manifest["layout"], manifest["plan"]
    units, clipping = tuple(layout["units"]), archive["clipping"].tolist()
    rows = {name: archive[name] for name in _ROW_FIELDS}
    known = archive.get("known_propensity")
    cdfs = tuple(archive[name] for name in _CDFS[: len(units)])
    study = Study(
        Sample(
            **rows,
            propensity=known,
            n_source=layout["n_source"],
            units=units,
            cells=layout["cells"],
        ),
        Nuisances(cdfs, archive["propensity"], archive["density_ratio"]),
        archive["thresholds"],
        archive["support"],
        plan and Plan(*map(restore, plan[:3]), *plan[3:]),
        tuple(Column(*column) for column in manifest["columns"]),
        tuple(manifest["rows"]),
        outcome=manifest["names"][0],
        treatment=manifest["names"][1],
        seed=manifest["seed"],
        min_propensity=clipping[0],
        max_ratio=clipping[1],
        warnings=tuple(manifest["warnings"]),
    )
    _check_shapes(study)
    return study


def read(path: str | os.PathLike[str]) -> Study:
    try:
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise ValueError("it is not an archive")
            file.seek(0)
            return _assemble(np.load(file, allow_pickle=False), path)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except Exception as error:
        # Damage can surface in the archive, a checksum, an array's header or the manifest.
        raise InputError(
            f"{path} is damaged or is not a saved fit ({error}). Restore it, or fit again."
        ) from error
