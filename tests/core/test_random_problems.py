"""Random problems composed from every supported map and function, checked against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import tvopt
from tvopt.compiler import compile_problem


def some_axis(e, random):
    return int(random.integers(e.ndim))


def longest_first(e):
    return cp.moveaxis(e, [int(np.argmax(e.shape))], [0]) if e.ndim > 1 else e


def flat(e):
    return cp.vec(e, order="F")


def as_matrix(e):
    return cp.reshape(e, (e.shape[0], -1), order="C")


def banded(rows, columns, random):
    offsets = list(range(columns - rows + 1))
    return sp.diags_array(random.normal(size=len(offsets)), offsets=offsets, shape=(rows, columns))


# Each takes an expression with an axis of at least three entries first.
MAPS = {
    "step": lambda e, r: e[int(r.integers(2)) :: 2],
    "reverse": lambda e, r: e[::-1],
    "backward step": lambda e, r: e[-1:0:-2],
    "new axis": lambda e, r: e[:, None] if e.ndim < 3 else e[..., -1],
    "index array": lambda e, r: e[r.integers(e.shape[0], size=5)],
    "mask": lambda e, r: e[np.arange(e.shape[0]) % 3 != 1],
    "diff": lambda e, r: cp.diff(e, int(r.integers(1, 3)), axis=0),
    "diff last": lambda e, r: cp.diff(e, axis=e.ndim - 1) if e.shape[-1] > 1 else e,
    "near miss: same slice": lambda e, r: e[1:] - 0.5 * e[1:],
    "near miss: mirrored": lambda e, r: e[1:] - e[:-1][::-1],
    "near miss: sum": lambda e, r: e[1:] + e[:-1],
    "near miss: lag two": lambda e, r: e[2:] - e[:-2],
    "near miss: first entry": lambda e, r: e[1:] - e[:1],
    "broadcast": lambda e, r: cp.broadcast_to(e, (2, *e.shape)) if e.ndim < 3 else e,
    "multiply": lambda e, r: cp.multiply(r.normal(size=e.shape), e),
    "multiply last": lambda e, r: cp.multiply(e, r.normal(size=e.shape[-1])),
    "divide": lambda e, r: e / r.uniform(1, 2, e.shape),
    "shift": lambda e, r: r.normal(size=e.shape) - e,
    "sum": lambda e, r: cp.sum(e, axis=some_axis(e, r), keepdims=True),
    "centre": lambda e, r: e - cp.sum(e) / e.size,
    "fortran": lambda e, r: cp.reshape(e, e.shape[::-1], order="F"),
    "c order": lambda e, r: cp.reshape(e, e.shape[::-1], order="C"),
    "transpose": lambda e, r: cp.transpose(e, r.permutation(e.ndim).tolist()),
    "hstack": lambda e, r: cp.hstack([flat(e), np.ones(2), 2 * flat(e)[:2]]),
    "vstack": lambda e, r: cp.vstack([as_matrix(e), -as_matrix(e)[:1]]),
    "concatenate": lambda e, r: cp.concatenate([e, e + 1], axis=some_axis(e, r)),
    "convolve": lambda e, r: cp.convolve(r.normal(size=3), flat(e)),
    "cumsum": lambda e, r: cp.cumsum(e, axis=some_axis(e, r)),
    "dense left": lambda e, r: r.normal(size=(4, e.shape[0])) @ as_matrix(e),
    "dense right": lambda e, r: e @ r.normal(size=(e.shape[-1], 3)),
    "vector right": lambda e, r: as_matrix(e) @ r.normal(size=e.size // e.shape[0]),
    "banded left": lambda e, r: banded(e.shape[0] - 2, e.shape[0], r) @ as_matrix(e),
    "sparse right": lambda e, r: flat(e) @ sp.random_array((e.size, 6), density=0.4, rng=r),
    "kron": lambda e, r: cp.kron(r.normal(size=(2, 1)), as_matrix(e)),
    "diag": lambda e, r: cp.diag(flat(e)[:3]),
}


def weights(e, random):
    return random.uniform(0.2, 2, e.shape) * (random.random(e.shape) > 0.2)


def laplacian(size):
    steps = sp.csr_array(np.diff(np.eye(size), axis=0))
    return steps.T @ steps + sp.eye_array(size) / 10


FUNCTIONS = {
    "linear": lambda e, r: cp.sum(cp.multiply(r.normal(size=e.shape), e)),
    "square": lambda e, r: cp.sum(cp.multiply(weights(e, r), cp.square(e))),
    "sum_squares": lambda e, r: cp.sum_squares(e) / 3,
    "squared norm": lambda e, r: cp.norm(flat(e)) ** 2,
    "quad_form": lambda e, r: cp.quad_form(flat(e), laplacian(e.size)),
    "abs": lambda e, r: flat(weights(e, r)) @ flat(cp.abs(e)),
    "part of abs": lambda e, r: cp.sum(cp.abs(e)[::2]),
    "norm1": lambda e, r: cp.norm1(e),
    "tv": lambda e, r: cp.tv(e) if min(e.shape) > 1 and e.ndim < 3 else cp.mean(cp.abs(e)),
    "pos and neg": lambda e, r: cp.sum(0.3 * cp.pos(e) + 0.7 * cp.neg(e)),
    "squared hinge": lambda e, r: cp.sum_squares(cp.neg(e)),
    "maximum": lambda e, r: cp.sum(cp.maximum(e, 0.5 * e[::-1] + 1)),
    "check": lambda e, r: cp.sum(cp.maximum(0.1 * e, -0.9 * e)),
    "minimum": lambda e, r: -cp.sum(cp.minimum(r.normal(size=e.shape), e)),
    "huber": lambda e, r: cp.sum(cp.multiply(weights(e, r), cp.huber(e, 0.4))),
    "exp": lambda e, r: cp.sum(cp.multiply(weights(e, r), cp.exp(e / 4))),
    "log": lambda e, r: -cp.sum(cp.log(e - e.value + r.uniform(0.1, 2, e.shape))),
    "entr": lambda e, r: -cp.sum(cp.entr(e - e.value + 1)),
    "kl_div": lambda e, r: cp.sum(cp.kl_div(r.uniform(1, 2, e.shape), e - e.value + 1)),
    "logistic": lambda e, r: cp.sum(cp.logistic(e)),
    "group": lambda e, r: cp.sum(cp.norm(e, 2, axis=some_axis(e, r))),
    "norm": lambda e, r: 2 * cp.norm(flat(e)),
}

# Each holds at the variables' present values.
CONSTRAINTS = {
    "at most": lambda e, r: e <= e.value + r.uniform(0.01, 0.3, e.shape),
    "at least": lambda e, r: e >= e.value.min() - 0.1,
    "equal": lambda e, r: flat(e)[:2] == flat(e).value[:2],
    "box": lambda e, r: cp.abs(e - e.value) <= 0.5,
}

# These add variables, so their compiled form is compared only at the optimum.
RESTATED = {
    "max": lambda e, r: cp.sum(cp.max(e, axis=some_axis(e, r))),
    "norm_inf": lambda e, r: 3 * cp.norm_inf(e),
    "min of all": lambda e, r: -cp.min(cp.minimum(e, 1 - e, 0.5 * e)),
    "dead zone": lambda e, r: cp.sum_squares(cp.pos(cp.abs(e) - 0.2)),
    "sum_largest": lambda e, r: cp.sum_largest(cp.abs(flat(e)), 1.5),
    "huber of norms": lambda e, r: cp.sum(cp.huber(cp.norm(as_matrix(e), axis=1), 0.5)),
    "log_sum_exp": lambda e, r: cp.sum(cp.log_sum_exp(as_matrix(e), axis=0)),
    "power": lambda e, r: cp.sum(cp.multiply(weights(e, r), cp.abs(e) ** r.choice([1.25, 1.5, 3]))),
    "sqrt": lambda e, r: -cp.sum(cp.sqrt(e - e.value + 1)),
    "p-norm": lambda e, r: cp.pnorm(flat(e), r.choice([1.5, 3])),
}
BUDGETS = {
    "1-norm": lambda e, r: cp.norm1(e - e.value) <= 1,
    "2-norms": lambda e, r: cp.norm(as_matrix(e - e.value), axis=1) <= 0.3,
    "squares": lambda e, r: cp.sum_squares(e - e.value) <= 0.5,
    "rows": lambda e, r: cp.max(e - e.value, axis=some_axis(e, r), keepdims=True) <= 0.1,
    "all equal": lambda e, r: e == e.value,
    "repeats": lambda e, r: cp.diff(flat(e - e.value))[::2] == 0 if e.size > 1 else e == e.value,
}

paths = st.lists(st.sampled_from(list(MAPS)), max_size=3)


def recipes_of(functions, constraints):
    return st.tuples(
        st.integers(0, 2**32 - 1),
        st.sampled_from([(12,), (7, 3), (5, 2, 3)]),
        st.lists(st.tuples(st.sampled_from(list(functions)), paths), min_size=1, max_size=3),
        st.lists(st.tuples(st.sampled_from(list(constraints)), paths), max_size=2),
        st.booleans(),
    )


recipes = recipes_of(FUNCTIONS, CONSTRAINTS)


def compose(seed, shape, terms, rules, maximise):
    random = np.random.default_rng(seed)
    x = cp.Variable(shape, value=random.normal(size=shape))
    level = cp.Variable(shape[-1], value=random.uniform(0.5, 1, shape[-1]), nonneg=seed % 2 == 0)

    def mapped(path):
        e = x + level if random.random() < 0.3 else x
        for name in path:
            if max(e.shape) >= 3 and e.size <= 60:
                e = MAPS[name](longest_first(e), random)
        return e

    total = cp.sum_squares(x - random.normal(size=shape)) + cp.sum_squares(level) + 1
    total += sum((FUNCTIONS | RESTATED)[name](mapped(path), random) for name, path in terms)
    constraints = [(CONSTRAINTS | BUDGETS)[name](mapped(path), random) for name, path in rules]
    return cp.Problem(cp.Maximize(-total) if maximise else cp.Minimize(total), constraints), random


@settings(max_examples=200)
@example((219, (12,), [("exp", [])], [("at least", ["diag", "diff last", "backward step"])], False))
@given(recipes)
def test_compiled_problem_is_the_same_function(recipe):
    problem, random = compose(*recipe)
    composite, sign = compile_problem(problem, literal=True).composite, -1 if recipe[-1] else 1
    for variable in problem.variables():
        variable.value = variable.value + 1e-5 * random.normal(size=variable.shape)
    x = np.concatenate([variable.value.ravel() for variable in problem.variables()])
    assert composite.objective(x) == pytest.approx(sign * problem.objective.value, rel=1e-11)
    violations = [np.max(rule.violation()) for rule in problem.constraints]
    assert composite.violation(x) == pytest.approx(max(violations, default=0), abs=1e-12)

    for term in composite.terms:
        operator, function = term.operator, term.function
        v = random.normal(size=operator.shape)
        assert np.sum(v * operator.apply(x)) == pytest.approx(x @ operator.adjoint(v), abs=1e-9)
        assert operator.to_sparse() @ x == pytest.approx(operator.apply(x).ravel(), abs=1e-10)

        # Moreau: v splits into the prox and a slope there, at which Fenchel's inequality is tight.
        point = function.prox(v, 0.7)
        slope = function.clip_dual((v - point) / 0.7)
        assert point + 0.7 * slope == pytest.approx(v, abs=1e-9)
        total = function.value(point).sum() + function.conjugate(slope).sum()
        assert total == pytest.approx(np.sum(slope * point), abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*CPP backend")
@settings(max_examples=120)
@given(recipes)
def test_both_paths_agree_and_the_bound_holds(recipe):
    # cvxpy itself cannot canonicalise a quad_form of a cumsum, so there is no reference.
    assume(not any(name == "quad_form" and "cumsum" in path for name, path in recipe[2]))
    problem, _ = compose(*recipe)
    report, sign = tvopt.verify(problem, "interior_point"), -1 if recipe[-1] else 1
    assert report.fast.status == "optimal"
    assert report.agrees, report
    # The reference's point may be infeasible by its own tolerance, and so a little too good.
    slack = 1e-8 * abs(report.reference.objective)
    assert sign * report.fast.bound <= sign * report.reference.objective + slack


@pytest.mark.filterwarnings("ignore:.*backend")
@settings(max_examples=60)
@given(recipes_of(RESTATED, BUDGETS))
def test_restated_and_presolved_problems_have_the_same_optimum(recipe):
    problem, _ = compose(*recipe)
    solution = tvopt.solve(problem, "interior_point")
    assert solution.status == "optimal"
    for variable in problem.variables():
        variable.value = None  # cvxpy's sum_largest fails on values unless k is whole.
    assert solution.objective == pytest.approx(problem.solve("CLARABEL"), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
@settings(max_examples=40)
@given(st.integers(0, 2**32 - 1), st.sampled_from(list(FUNCTIONS)), paths, st.booleans())
def test_a_stacked_loop_is_the_same_function(seed, name, path, same_data):
    random = np.random.default_rng(seed)
    x = cp.Variable((14, 4, 2), value=random.normal(size=(14, 4, 2)))
    assume("cumsum" not in path)

    def term(t):
        e, source = (
            x[t] if seed % 2 else x[t, :, 0],
            np.random.default_rng(seed) if same_data else random,
        )
        for step in path:
            e = MAPS[step](longest_first(e), source) if max(e.shape) >= 3 else e
        return FUNCTIONS[name](e, source)

    problem = cp.Problem(cp.Minimize(sum(map(term, range(14)))))
    compiled = compile_problem(problem).composite.objective(x.value.ravel())
    assert compiled == pytest.approx(problem.objective.value, rel=1e-10, abs=1e-10)
