"""Make `problem.solve(method="tvopt")` work whichever of cvxpy and tvopt is imported first."""

import sys
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


def register_with_cvxpy() -> None:
    """Register now if cvxpy is loaded, and otherwise as soon as it is."""
    if "cvxpy" in sys.modules:
        _register(import_module("cvxpy"))
    else:
        sys.meta_path.insert(0, _AfterCvxpy())


def _register(cvxpy: ModuleType) -> None:
    cvxpy.Problem.register_solve("tvopt", _solve)


def _solve(problem: Any, **options: Any) -> float:
    return import_module("tvopt").solve(problem, **options).objective


class _AfterCvxpy(MetaPathFinder):
    """Leaves finding cvxpy to the usual finders, and registers once it has loaded."""

    searching = False

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname != "cvxpy" or self.searching:
            return None
        self.searching = True
        try:
            spec = find_spec(fullname)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_and_register(module: ModuleType) -> None:
            load(module)
            if module.__name__ == "cvxpy":
                _register(module)

        spec.loader.exec_module = load_and_register  # type: ignore[method-assign]
        return spec
