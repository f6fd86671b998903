"""The `tvopt` command, with its subcommands in the order of its help."""

from importlib import import_module

from tvopt.cli.commands import app

__all__ = ["app"]

for _name in (
    "demo",
    "trend",
    "quantile_trend",
    "volatility",
    "sparse_ar",
    "varying_regression",
    "graph_regression",
):
    import_module(f"tvopt.cli.{_name}")
