"""No method makes a false claim on a restated problem, and "auto" solves it."""

import pytest

from benchmarks.restatements import Statement, Truth

# Each makes one change, as large as the benchmark suite ever does.
EXTREMES = {
    "offset": 2.0**27,
    "slack": 2.0**66,
    "filler": 2.0**66,
    "rows": 2.0**30,
    "columns": 2.0**20,
    "objective": 2.0**-40,
    "data": 2.0**30,
    "flat": 2.0**-22,
    "cost": 2.0**-36,
}

# Seeds whose plain problem the method takes.
SEEDS = {
    "auto": (2, 3, 4, 5),
    "interior_point": (3,),
    "reference": (2, 5),
    "admm": (3,),
    "linearized_admm": (3,),
    "consensus": (3,),
    "newton": (26,),
    "active_set": (3,),
    "dynamic_programming": (3,),
    "knots": (27,),
}


@pytest.mark.parametrize("change", EXTREMES)
@pytest.mark.parametrize("method", SEEDS)
def test_an_extreme_change_gives_no_false_claim(method, change):
    if (method, change) == ("consensus", "cost"):
        pytest.skip("slow: each block stalls before it is tied to the other")
    for seed in SEEDS[method]:
        truth = Truth(seed)
        trial = truth.trial(Statement(seed, **{change: EXTREMES[change]}), method)
        if trial is None:  # The change adds a term that this method does not take.
            assert truth.trial(Statement(seed), method)["status"] == "optimal"
            continue
        assert trial["fault"] == ""
        assert trial["certified"] or trial["status"] != "optimal"
        assert method != "auto" or trial["status"] == "optimal"


@pytest.mark.parametrize("seed", [26, 43, 227, 262])
def test_auto_solves_random_pairs_of_changes(seed):
    truth = Truth(seed)
    for variant in range(3):
        trial = truth.trial(Statement.random(seed, variant), "auto")
        assert (trial["status"], trial["fault"]) == ("optimal", "")


def test_a_huge_filler_does_not_pass_for_rounding():
    assert Truth(311).trial(Statement.random(311, 13), "reference")["fault"] == ""


def test_a_false_claim_would_be_noticed():
    truth = Truth(3)
    vars(truth)["optimum"] = truth.optimum * (1 - 1e-5)
    assert truth.trial(Statement(3), "auto")["fault"] == "bound"
