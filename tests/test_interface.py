"""A program written against a release keeps working. Its interface is recorded in stored/."""

import json
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.stored.interface import flags, members, parameters

# Defaults that were improved on purpose, as "function(parameter)" or "command --flag"; * is a
# wildcard. For example "tvopt.problems.trend:fit(rule)" and "trend --rule".
CHANGED_DEFAULTS = [
    *(f"tvopt.problems.trend:fit({name})" for name in ("folds", "fold_length", "rule")),
    *(f"trend --{name}" for name in ("folds", "fold-length", "rule")),
    "tvopt.problems.quantile_trend:fit(criterion)",
    "quantile-trend --criterion",
    "tvopt.problems.volatility:fit(period)",
    "volatility --period",
]

RELEASES = sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def may_change(default):
    return any(fnmatchcase(default, pattern) for pattern in CHANGED_DEFAULTS)


def test_every_module_imports(release):
    assert all(import_module(name) for name in release["modules"])


def test_every_exported_name_is_there(release):
    for module, _, name in (place.partition(":") for place in release["names"]):
        assert hasattr(import_module(module), name), f"{module} lost {name}"


def broken_calls(name, former, present):
    now = {p: (position, kind, default) for position, (p, kind, default) in enumerate(present)}
    kinds = {kind for _, kind, _ in present}
    for position, (parameter, kind, default) in enumerate(former):
        at = f"{name}({parameter})"
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"{at} is gone"
        elif parameter not in now:
            yield f"{at} is gone"
        elif kind in POSITIONAL and now[parameter][:2] != (position, kind):
            yield f"{at} has moved"
        elif default not in (None, now[parameter][2]) and not (
            now[parameter][2] and may_change(at)
        ):
            yield f"{at} has the default {now[parameter][2]}, and had {default}"
    for parameter, kind, default in present:
        is_new = parameter not in [known for known, _, _ in former]
        if is_new and default is None and not kind.startswith("VAR_"):
            yield f"{name}({parameter}) is new and has no default"


def test_every_call_is_still_accepted(release):
    faults = [
        fault
        for name, former in release["calls"].items()
        for fault in broken_calls(name, former, parameters(resolve_name(name)))
    ]
    assert faults == []


@pytest.mark.parametrize(
    ("present", "faults"),
    [
        (lambda y, lam=1, *, degree=2, build=None, **options: None, 0),
        (lambda y, build=None, lam=1, *, degree=2, **options: None, 1),
        (lambda y, lam=1, *, degree=3, **options: None, 1),
        (lambda y, lam=1, *, build: None, 3),
    ],
)
def test_a_broken_call_would_be_noticed(present, faults):
    former = parameters(lambda y, lam=1, *, degree=2, **options: None)
    assert len(list(broken_calls("fit", former, parameters(present)))) == faults


def test_every_class_keeps_its_attributes(release):
    lost = [
        f"{name}.{member}"
        for name, former in release["classes"].items()
        for member in sorted(set(former) - set(members(resolve_name(name))))
    ]
    assert lost == []


def test_every_command_keeps_its_flags(release):
    present = flags()
    for command, former in release["commands"].items():
        for flag, (default, takes_value) in former.items():
            assert flag in present[command], f"{command} lost {flag}"
            assert present[command][flag][1] == takes_value, f"{command} {flag}"
            if not may_change(f"{command} {flag}"):
                assert present[command][flag][0] == default, f"{command} {flag}"
