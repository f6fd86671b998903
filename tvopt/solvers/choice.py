"""The rule that picks a method."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

from tvopt.arrays.lazy import holds_stored, load
from tvopt.compiler.pipeline import needs_barrier
from tvopt.compiler.presolve import Reduction, presolve
from tvopt.errors import InputError, UnsupportedProblemError
from tvopt.forms.composite import Composite
from tvopt.runtime.machine import available_memory, exceeds_memory, format_bytes
from tvopt.solvers.base import LONG_WAIT, Memory, Options, Plan
from tvopt.solvers.presolved import for_whole

# "auto" asks in this order, the most specialised first. Each is imported when it is asked.
METHODS = {
    "branch_and_bound": "tvopt.solvers.branch_and_bound",
    "subspace_pursuit": "tvopt.solvers.subspace_pursuit",
    "dynamic_programming": "tvopt.solvers.dynamic_programming",
    "knots": "tvopt.solvers.knots",
    "active_set": "tvopt.solvers.active_set",
    "newton": "tvopt.solvers.newton",
    "interior_point": "tvopt.solvers.interior_point",
    "admm": "tvopt.solvers.admm",
    "linearized_admm": "tvopt.solvers.linearized_admm",
    "consensus": "tvopt.splitting.consensus",
    "consensus_admm": "tvopt.splitting.consensus_admm",
}

# These cut the problem, and read stored data a block at a time. "auto" asks only the first.
SPLITTING = ("consensus", "consensus_admm")

# These check all that they remember before they use it, so separate problems can share a memory.
SHARING = ("interior_point",)

# These do too, but start from the last answer, so the problems must take turns.
IN_TURN = ("active_set",)

# These need no stencils, so they are given the problem without the unknowns that equalities define.
PRESOLVED = ("dynamic_programming", "knots", "interior_point")

# These can judge each column of a problem by itself.
BY_COLUMNS = ("dynamic_programming", "knots")

CLEARLY = 2  # How much faster Clarabel must be predicted to be: the error of the predictions.

# The options that only some methods take. Giving one narrows "auto" to those methods.
TAKEN_BY = {
    "solver": ("reference",),
    "blocks": SPLITTING,
    "overlap": SPLITTING,
    "executor": SPLITTING,
    "checkpoint": ("admm", "linearized_admm", *SPLITTING),
}

_module = cache(import_module)


class TooLargeError(InputError):
    """The problem does not fit in memory, so the reference path is no way out."""

    needed = 0.0


def candidates(method: str, options: Options) -> list[str]:
    """The methods to ask, in order. No option is ever silently ignored."""
    names = [*METHODS, "reference"] if method == "auto" else [method]
    names = [name for name in names if name == method or name not in SPLITTING[1:]]
    for option, takers in TAKEN_BY.items():
        if getattr(options, option) is not None:
            names = [name for name in names if name in takers]
            if not names:
                raise InputError(
                    f"`{option}` belongs to method={' or '.join(map(repr, takers))}. Drop it, or "
                    "drop the method or option that asks for another."
                )
    return names


def choose(
    composite: Composite,
    names: list[str],
    options: Options,
    memory: Memory,
    may_refer: Callable[[], bool] = lambda: False,
    is_stored: bool = False,
) -> tuple[str, Plan]:
    """The first of `names` that prefers the problem, or else the first that takes it.

    If `may_refer`, it can be "reference", with the plan that Clarabel is predicted to beat. Data
    that `is_stored` on disk is read for any method but those that split.
    """
    if options.warm_start is False:
        for name in set(METHODS) - {"interior_point"}:
            memory.pop(name, None)
    refusals: dict[str, str] = {}
    reluctant: list[tuple[str, Plan]] = []
    too_large: list[float] = []
    whole = None if is_stored else composite
    reductions: list[Reduction | None] = []
    names = _splitting_sooner(composite, _able(composite, names))

    def reduced(given: Composite) -> Reduction | None:
        if not reductions:
            is_large = exceeds_memory(_module(METHODS["interior_point"]).least_memory(given))
            reductions.append(None if is_large else presolve(given, memory))
        return reductions[0]

    def ask(name: str, given: Composite, key: str) -> Plan:
        plan: Plan = _module(METHODS[name]).plan(given, options, memory.setdefault(key, {}))
        return plan

    for name in names:
        given = composite if name in SPLITTING else (whole := whole or load(composite))
        # On a cube, ordering the band alone can take longer than ADMM's whole solve.
        both = name == "interior_point" and "admm" in names
        if both and _module(METHODS["admm"]).excels(given, options):
            continue
        # Reading a short problem for its splines takes a twentieth of solving it otherwise.
        both = name == "knots" and "interior_point" in names
        if both and _module(METHODS["knots"]).is_too_short(given, options):
            continue
        try:
            if name in PRESOLVED and "interior_point" in names and (reduction := reduced(given)):
                second = partial(ask, "interior_point", given, "unreduced")
                plan = for_whole(ask(name, reduction.composite, name), reduction, second)
            else:
                plan = ask(name, given, name)
        except UnsupportedProblemError as refusal:
            refusals[name] = str(refusal)
            continue
        if _is_outrun(plan) and may_refer():
            return "reference", plan
        if exceeds_memory(plan.memory):
            too_large.append(plan.memory)
        # ADMM is slow on the long series that are too large for the others, so ask consensus first.
        elif plan.preferred and not (too_large and name.endswith("admm")):
            return name, plan
        else:
            reluctant.append((name, plan))
    if reluctant:
        return reluctant[0]
    if too_large:
        error = TooLargeError(
            f"The solve needs about {format_bytes(min(too_large))} and "
            f"{format_bytes(available_memory())} are free. Cut the problem into more `blocks`, "
            "and give an `executor` to spread them over several machines."
        )
        error.needed = min(too_large)
        raise error
    # The most general method's reason says the most.
    general = "branch_and_bound" if composite.integer_variables else "interior_point"
    raise UnsupportedProblemError(refusals.get(general) or next(iter(refusals.values())))


def _able(composite: Composite, names: list[str]) -> list[str]:
    """Only a barrier has a rule for cones, and for powers, whose curvature can be 0 or infinite."""
    for term in composite.terms:
        if needs_barrier(term.function):
            takers = ("interior_point",) if term.is_constraint else ("interior_point", *SPLITTING)
            names = [name for name in names if name in takers]
            if not names:
                raise UnsupportedProblemError(
                    f"the term {term.name} needs the interior point method"
                )
    return names


def _splitting_sooner(composite: Composite, names: list[str]) -> list[str]:
    """If ADMM would not fit, consensus goes before it, and before any that would load the data."""
    if "consensus" not in names or "admm" not in names:
        return names
    if not exceeds_memory(_module("tvopt.solvers.first_order.loop").peak_memory(composite)):
        return names
    at = 0 if holds_stored(composite) else names.index("admm")
    return list(dict.fromkeys([*names[:at], "consensus", *names[at:]]))


def _is_outrun(plan: Plan) -> bool:
    if plan.forecast is None:
        return False
    own, clarabel = plan.forecast
    return own > CLEARLY * clarabel and (plan.preferred or clarabel <= LONG_WAIT)
