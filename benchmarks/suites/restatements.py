"""Every claim of every method, on 20,000 restated problems whose optimum is known.

Each batch is saved in the output folder under a digest of the code, so a stopped run resumes.
"""

import hashlib
from itertools import count, islice
from pathlib import Path

import pandas as pd

import tvopt
from benchmarks import restatements
from benchmarks.registry import Context, study
from benchmarks.restatements import Statement, Truth

SEEDS_IN_BATCH = 10

# The methods for one seed's 20 restatements. Where one refuses the problem, "auto" takes it.
EVERY_SEED = ("auto",) * 15 + ("reference", "newton", "active_set", "dynamic_programming")
IN_TURN = ("admm", "interior_point", "linearized_admm", "interior_point") * 2 + (
    "admm",
    "consensus",
)


def batch(number: int, seeds: int, file: Path) -> pd.DataFrame:
    if not file.exists():
        truths = (Truth(seed) for seed in count(100 * number))
        rows = []
        for truth in islice((truth for truth in truths if truth.optimum), seeds):
            for variant, method in enumerate((*EVERY_SEED, IN_TURN[truth.seed % len(IN_TURN)])):
                statement = Statement.random(truth.seed, variant)
                row = truth.trial(statement, method) or truth.trial(statement, "auto") or {}
                rows.append({"seed": truth.seed, "variant": variant, **row})
        pd.DataFrame(rows).to_csv(file.with_suffix(".part"), index=False)
        file.with_suffix(".part").replace(file)
    return pd.read_csv(file, keep_default_na=False)


def counts(trials: pd.DataFrame, by: str) -> pd.DataFrame:
    optimal = trials.status == "optimal"
    columns = {"solves": 1, "optimal": optimal, "certified": optimal & trials.certified}
    table = trials[[by]].assign(**columns, **{"false claims": trials.fault != ""})
    return table.groupby(by, as_index=False).sum()


@study("agreement", "restated problems")
def restated_problems(context: Context) -> dict[str, pd.DataFrame]:
    sources = [*sorted(Path(tvopt.__file__).parent.rglob("*.py")), Path(restatements.__file__)]
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    batches, seeds = context.size((100, SEEDS_IN_BATCH), quick=(1, 1))
    folder = context.output / f"restatements-{code}-{seeds}"
    folder.mkdir(exist_ok=True)
    tasks = [(number, seeds, folder / f"{number}.csv") for number in range(batches)]
    trials = pd.concat(context.replicate(batch, tasks), ignore_index=True)
    auto = trials[trials.method == "auto"]
    by_change = auto.assign(change=auto.changes.str.split(" + ", regex=False)).explode("change")
    tables = {"By method": counts(trials, "method"), "auto, by change": counts(by_change, "change")}
    false = trials[trials.fault != ""]
    return tables | ({"False claims": false} if len(false) else {})
