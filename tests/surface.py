"""Describes the public surface. Before a release: python tests/surface.py > the fixture."""

import inspect
import json

import typer.main

import jaxsens


def _parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    plain = (int, float, str, tuple, type(None))
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        if p.default is p.empty or isinstance(p.default, plain) and "(" not in repr(p.default)[1:]
        else [p.name, p.kind.name, "optional"]
        for p in found
        if not p.name.startswith("_")
    ]


def names():
    """Each public name's parameters; None for what is not called."""
    found = {}
    for module in (jaxsens, jaxsens.engine, jaxsens.kernels, jaxsens.simulate, jaxsens.datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            # Fits and results come from the library, so their constructors are not public.
            made = hasattr(value, "to_frame") or value in (jaxsens.Fit, jaxsens.engine.Model)
            found[path] = _parameters(value) if callable(value) and not made else None
            if hasattr(value, "_fields"):
                found[f"{path}._fields={','.join(value._fields)}"] = None
            for member in dir(value) * made:
                part = getattr(value, member)
                if not member.startswith("_"):
                    found[f"{path}.{member}"] = _parameters(part) if callable(part) else None
    return found


def flags():
    from jaxsens.cli import main

    app = inspect.getmodule(main).app
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for p in command.params for flag in p.opts + p.secondary_opts)
        for name, command in commands.items()
    }


def frames():
    from helpers import GRID, usual_fit

    fit = usual_fit()
    results = {name: getattr(fit, name)() for name in ("qte", "ate", "quantiles", "cdf")}
    results.update(frontier=fit.frontier(**GRID), diagnostics=fit.diagnostics())
    results.update(calibrate=fit.calibrate("u"))
    tables = {name: result.to_frame() for name, result in results.items()}
    tables |= {name: getattr(results["frontier"], name)() for name in ("breakdown", "curves")}
    for name in ("balance", "overlap", "cdf_calibration", "regularity"):
        tables[name] = getattr(results["diagnostics"], name)()
    columns = {name: list(table) for name, table in tables.items()}
    return columns | {"metrics": sorted(tables["diagnostics"].metric)}


if __name__ == "__main__":
    parts = [
        f' "{part.__name__}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part().items())
        + "\n }"
        for part in (names, flags, frames)
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
