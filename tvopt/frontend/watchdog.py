"""Run a plan under a time limit that holds even while a library cannot be interrupted."""

import multiprocessing
import time
from multiprocessing.connection import Connection

import numpy as np
import psutil

from tvopt.runtime.machine import available_memory, exceeds_memory, format_bytes
from tvopt.solvers.base import Outcome, Plan

SMALL = 3e7  # Bytes. Such a solve looks at the clock often enough by itself.
GRACE = 1.0  # Seconds in which a solver that has seen the limit can still hand in its point.
MEMORY_SHARE = 0.8


def run_watched(plan: Plan, seconds: float) -> Outcome:
    """cvxpy's set-up and one factorisation can each take hours, so a large solve is forked.

    A cvxpy problem cannot be sent to a fresh process. Without fork, only the solver's limit holds.
    """
    if exceeds_memory(plan.memory):
        return _gave_up(f"It would need about {format_bytes(plan.memory)}.")
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    if plan.memory <= SMALL or not can_fork or multiprocessing.current_process().daemon:
        return plan.run()
    context, room = multiprocessing.get_context("fork"), MEMORY_SHARE * available_memory()
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_answer, args=(plan, theirs), daemon=True)
    deadline, before = time.perf_counter() + seconds + GRACE, psutil.Process().memory_info().rss
    child.start()
    theirs.close()
    try:
        while not ours.poll(0.05):
            if time.perf_counter() > deadline:
                return _gave_up(f"It was stopped after {seconds:.3g} s.")
            if psutil.Process(child.pid).memory_info().rss - before > room:
                return _gave_up(f"It was stopped at {format_bytes(room)} of memory.")
        answer: Outcome | Exception = ours.recv()
    except (EOFError, psutil.NoSuchProcess):
        return _gave_up("Its process died, most likely for lack of memory.")
    finally:
        child.kill()
        child.join()
        ours.close()
    if isinstance(answer, Exception):
        raise answer
    return answer


def _answer(plan: Plan, pipe: Connection) -> None:
    try:
        pipe.send(plan.run())
    except MemoryError:
        pipe.send(_gave_up("It ran out of memory."))
    except Exception as error:
        pipe.send(error)


def _gave_up(message: str) -> Outcome:
    return Outcome("time_limit", None, np.nan, None, 0, message=message)
