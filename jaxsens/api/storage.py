"""A fit on disk: a NumPy .npz archive with a JSON manifest, and no pickle."""

import json
import os
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..data.labels import Column, Labels, Origin, Reading
from ..data.sample import Sample
from ..engine.study import Study
from ..engine.weights.balance import Basis
from ..engine.weights.populations import Weighting
from ..errors import InputError
from ..nuisance.censoring import Censored
from ..nuisance.crossfit import Nuisances, Plan, Probabilities
from ..nuisance.folds import Stage
from ..nuisance.learners.cdfs import CompactCdfs, Parameters
from ..nuisance.plans import NUISANCES, describe, restore
from ..nuisance.terms.factors import Bins, no_bins, tamed_products
from ..runtime.files import replacing

FORMAT, VERSION = "jaxsens-fit", 4
_LAYOUT = [field.name for field in fields(Sample) if field.metadata.get("static")]
_ROWS = [field.name for field in fields(Sample) if field.name not in (*_LAYOUT, "vacant")]
# Version 1 stored these among its warnings. They are now worked out on loading.
_CHECKED = ("Poor overlap", "No overlap", "Clipped", "One arm is worth")

Arrays = dict[str, Any]


def write(study: Study, path: str | os.PathLike[str]) -> None:
    sample, plan, nuisances, weighting = study.sample, study.plan, study.nuisances, study.weighting
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "layout": {name: getattr(sample, name) for name in _LAYOUT},
        "plan": plan and [*map(describe, plan.learners), plan.folds, plan.repeats],
        "labels": asdict(study.labels),
        "population": weighting.population,
        "interpolate": study.interpolate,
        "seed": study.seed,
        "notes": study.notes,
        "stages": study.stages,
    }
    compact = isinstance(nuisances.cdf, CompactCdfs)
    arrays: Arrays = {f"sample.{name}": getattr(sample, name) for name in _ROWS}
    arrays |= {f"vacant.{part}": strata for part, strata in enumerate(sample.vacant)}
    for group, part in (
        ("chances", nuisances.probabilities),
        ("censored", nuisances.censored),
        ("bins", study.basis and study.basis.bins),
        ("cdf", compact and nuisances.cdf.parameters),
    ):
        arrays |= {
            f"{group}.{name}": value for name, value in (part._asdict() if part else {}).items()
        }
    if study.basis is not None:
        arrays |= {"basis.terms": study.basis.terms, "basis.penalty": study.basis.penalty}
    arrays |= {f"network.{name}": weights for name, weights in sorted(study.networks.items())}
    arrays.update(
        cdf=None if compact else nuisances.cdf,
        thresholds=study.thresholds,
        support=study.support,
        clipping=[*weighting.floors, weighting.max_ratio],
        manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8),
    )
    with replacing(path) as file:
        np.savez(file, **{name: value for name, value in arrays.items() if value is not None})


def _from_version_1(manifest: dict[str, Any], old: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Version 1 knew only the paper's estimator, so such a fit keeps it."""
    arrays = {
        f"sample.{name}": old[name]
        for name in ("x", "cell", "treatment", "outcome", "weight", "unit")
    }
    cdfs = [old[name] for name in ("source_cdf", "target_cdf")[: len(manifest["layout"]["units"])]]
    e, (floor, most), plan = old["propensity"].astype(float), old["clipping"], manifest["plan"]
    arrays |= {
        "sample.propensity": old.get("known_propensity"),
        "cdf": np.ascontiguousarray(np.concatenate(cdfs, 1).swapaxes(1, 2)),
        "chances.propensity": np.stack([1 - e, e]),
        "chances.density_ratio": old["density_ratio"],
        "clipping": np.array([floor, floor, most]),
        "thresholds": old["thresholds"],
        "support": old["support"],
    }
    outcome, treatment = manifest["names"]
    return manifest | {
        "plan": plan and [*plan[:3], plan[1], *plan[3:]],
        "labels": {
            "outcome": outcome,
            "treatment": treatment,
            "columns": manifest["columns"],
            "rows": manifest["rows"],
        },
        "population": "all",
        "notes": [note for note in manifest["warnings"] if not note.startswith(_CHECKED)],
    }, arrays


def _from_version_3(arrays: Arrays) -> Arrays:
    """Its basis had only products of tamed covariates, and no fitted mean."""
    if "basis.terms" not in arrays:
        return arrays
    bins = no_bins(arrays["sample.x"].shape[1])
    return arrays | {
        "basis.terms": tamed_products(*arrays["basis.terms"].T),
        "basis.penalty": np.pad(arrays["basis.penalty"], ((0, 0), (0, 1)), constant_values=np.inf),
        **{f"bins.{name}": table for name, table in bins._asdict().items()},
    }


def _check_shapes(study: Study) -> None:
    sample, nuisances = study.sample, study.nuisances
    size, count = sample.size * (study.plan.repeats if study.plan else 1), study.thresholds.size
    by_row = [*nuisances.probabilities, *(nuisances.censored or ())]
    fine = (
        all(len(v) == sample.size for name in _ROWS if (v := getattr(sample, name)) is not None)
        and nuisances.cdf.shape == (2, count, size)
        and all(values is None or values.shape[-1] == size for values in by_row)
    )
    if not fine:
        raise ValueError("its arrays do not fit together")


def _labels(saved: dict[str, Any]) -> Labels:
    plain: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
    plain["columns"] = tuple(Column(*column) for column in saved["columns"])
    plain["readings"] = tuple(Reading(*row) for row in saved.get("readings", ()))
    plain["titles"] = tuple(map(tuple, saved.get("titles", ())))
    plain["origins"] = tuple(own and Origin(*own) for own in saved.get("origins", ()))
    return Labels(**plain)


def _assemble(archive: Any, path: str | os.PathLike[str]) -> Study:
    manifest = json.loads(archive["manifest"].tobytes())
    if manifest["format"] != FORMAT:
        raise ValueError(f"its format is {manifest['format']!r}")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} was saved by a newer jaxsens (format version {manifest['version']}; this "
            f"one reads up to {VERSION}). Upgrade jaxsens to open it."
        )
    arrays = dict(archive)
    if manifest["version"] == 1:
        manifest, arrays = _from_version_1(manifest, arrays)
    if manifest["version"] < 3:  # Its quantiles stay on the thresholds, as they were reported.
        manifest["interpolate"] = False
    if manifest["version"] < 4:
        manifest["stages"], arrays = [], _from_version_3(arrays)

    def group(name: str) -> Arrays:
        return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(name + ".")}

    labels, plan, (*floors, most) = (
        _labels(manifest["labels"]),
        manifest["plan"],
        arrays["clipping"].tolist(),
    )
    if plan is not None:
        learners = dict(zip(NUISANCES, map(restore, plan[:-2]), strict=True))
        plan = Plan(**learners, folds=plan[-2], repeats=plan[-1], columns=labels.columns)
    censored = Censored(**group("censored")) if group("censored") else None
    cdf = CompactCdfs(Parameters(**group("cdf"))) if group("cdf") else arrays["cdf"]
    study = Study(
        sample=Sample(
            **group("sample"),
            **manifest["layout"] | {"units": tuple(manifest["layout"]["units"])},
            vacant=tuple(strata for _, strata in sorted(group("vacant").items())),
        ),
        nuisances=Nuisances(arrays["thresholds"], cdf, Probabilities(**group("chances")), censored),
        support=arrays["support"],
        labels=labels,
        weighting=Weighting(
            floors=tuple(floors),
            max_ratio=most,
            population=manifest["population"],
            balance=bool(group("basis")),
        ),
        plan=plan,
        basis=Basis(**group("basis"), bins=Bins(**group("bins"))) if group("basis") else None,
        interpolate=manifest["interpolate"],
        seed=manifest["seed"],
        notes=tuple(manifest["notes"]),
        stages=tuple(Stage._make([*row[:-1], tuple(row[-1])]) for row in manifest["stages"]),
        networks=group("network"),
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
