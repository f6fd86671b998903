"""Record a release's interface: python -m tests.stored.interface, with it first on the path."""

import inspect
import json
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import typer

import tvopt
from tvopt.cli.app import app

# Exported for the other layers, so only their names are promised.
INTERNAL = ("tvopt.cli", "tvopt.compiler", "tvopt.functions", "tvopt.operators")


def parameters(function):
    """The name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The public names that tvopt gives a class and its instances."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("tvopt")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not re.fullmatch("_.*|set_.*_request", name))


def flags():
    """By command, the default of each flag and argument, and whether it takes a value."""
    root = typer.main.get_command(app)
    return {
        name: {
            flag: [repr(option.default), not getattr(option, "is_flag", False)]
            for option in command.params
            for flag in (*option.opts, *option.secondary_opts)
        }
        for name, command in {"tvopt": root, **root.commands}.items()
    }


def snapshot():
    found = pkgutil.walk_packages(tvopt.__path__, "tvopt.")
    modules = ["tvopt", *(m.name for m in found if not re.search(r"\._[a-z]", m.name))]
    names = [f"{m}:{name}" for m in modules for name in getattr(import_module(m), "__all__", ())]
    public = {name: pkgutil.resolve_name(name) for name in names if not name.startswith(INTERNAL)}
    functions = {name: value for name, value in public.items() if inspect.isfunction(value)}
    classes = {name: value for name, value in public.items() if inspect.isclass(value)}
    made_by_users = {name: cls for name, cls in classes.items() if "estimators" in name}
    returned = [inspect.signature(function).return_annotation for function in functions.values()]
    for cls in (*returned, *import_module("tvopt.problems.common.storage").Stored.__subclasses__()):
        ours = inspect.isclass(cls) and cls.__module__.startswith("tvopt")
        if ours and cls not in classes.values():
            classes[f"{cls.__module__}:{cls.__name__}"] = cls
    methods = {
        f"{name}.{member}": getattr(cls, member)
        for name, cls in classes.items()
        for member in members(cls)
        if inspect.isfunction(inspect.getattr_static(cls, member, None))
    }

    calls = functions | made_by_users | methods | {"tvopt:Solution": tvopt.Solution}
    return {
        "modules": modules,
        "names": names,
        "calls": {name: parameters(call) for name, call in calls.items()},
        "classes": {
            name: [m for m in members(cls) if not inspect.ismethod(getattr(cls, m, None))]
            for name, cls in classes.items()
        },
        "commands": flags(),
    }


if __name__ == "__main__":
    with (Path(__file__).parent / f"interface-{tvopt.__version__}.json").open("x") as file:
        file.write(json.dumps(snapshot()).replace("]], ", "]],\n") + "\n")
