"""Act on a module when it is imported, without importing it now."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_ALIASES: dict[str, str] = {}
_ACTIONS: dict[str, Callable[[ModuleType], None]] = {}


def alias(name: str, target: str) -> None:
    """Make importing `name` give the module `target` itself."""
    _ALIASES[name] = target


def after_import(name: str, action: Callable[[ModuleType], None]) -> None:
    """Call `action` on the module now if it is loaded, and otherwise as soon as it is."""
    if name in sys.modules:
        action(import_module(name))
    else:
        _ACTIONS[name] = action


class _Hooks(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname in _ALIASES:
            return ModuleSpec(fullname, self)
        if (action := _ACTIONS.pop(fullname, None)) is None:
            return None
        try:  # With the action set aside, the usual finders answer.
            spec = find_spec(fullname)
        finally:
            _ACTIONS[fullname] = action
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_and_act(module: ModuleType) -> None:
            load(module)
            if module.__name__ == fullname:
                action(module)

        spec.loader.exec_module = load_and_act  # type: ignore[method-assign]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_ALIASES[module.__name__])


sys.meta_path.insert(0, _Hooks())
