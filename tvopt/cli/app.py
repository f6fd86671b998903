"""The `tvopt` command, with its subcommands in the order of its help."""

from importlib import import_module

from tvopt.cli.commands import app
from tvopt.problems import MODELS

__all__ = ["app"]

for _name in ("demo", *MODELS, "any_problem"):
    import_module(f"tvopt.cli.{_name}")
