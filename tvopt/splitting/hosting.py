"""What runs on a Dask worker: its depots, and the fetching of parcels from the other workers."""

import asyncio
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from distributed import get_worker, secede
from distributed.protocol import to_serialize

from tvopt.runtime.workers import ROLL_CALL
from tvopt.splitting.block import Block
from tvopt.splitting.border import Parcel
from tvopt.splitting.depot import Depot, Letter

_DEPOTS: dict[str, Depot] = {}
"""By lease."""


class Errand(NamedTuple):
    call: int
    k: int
    block: Block | None
    """Given with the first call."""

    on_disk: bool
    action: Callable[..., Any]
    arguments: tuple[Any, ...]
    mail: dict[tuple[str, str], list[Letter]]
    """By the address and the lease of the worker that holds the parcels."""


def serve(lease: bytes, message: bytes) -> bytes | str | None:
    """The depot's reply, and the bytes that were fetched for it.

    None says that the block is not here: the worker has been restarted. An address is that of a
    worker whose parcels could not be had.
    """
    errand, worker, own = pickle.loads(message), get_worker(), lease.decode()
    if errand.block is not None:
        worker.handlers["tvopt_parcels"] = _hand_over
        depot = _DEPOTS.get(own) or _DEPOTS.setdefault(own, Depot(errand.on_disk))
        depot.put(errand.k, errand.block)
        errand = errand._replace(block=None)
    if own not in _DEPOTS or errand.k not in (depot := _DEPOTS[own]):
        return None
    parcels: dict[Letter, Parcel] = {}
    fetched = 0
    for (address, origin), letters in errand.mail.items():
        if origin == own:
            parcels |= {letter: depot.take(letter) for letter in letters}
            continue
        asking = _fetch(worker, address, origin, letters)
        packed = asyncio.run_coroutine_threadsafe(asking, worker.loop.asyncio_loop).result()
        if packed is None:
            return str(address)
        parcels |= pickle.loads(packed)
        fetched += len(packed)
        del packed
    served = depot.serve(errand.call, errand.k, errand.action, errand.arguments, parcels)
    return pickle.dumps((served, fetched))


async def _fetch(worker: Any, address: str, lease: str, letters: list[Letter]) -> Any:
    """Wait for as long as the scheduler still knows that worker."""
    asked = worker.rpc(address).tvopt_parcels(lease=lease, letters=list(map(tuple, letters)))
    asking = asyncio.ensure_future(asked)
    with suppress(OSError):
        while not (await asyncio.wait([asking], timeout=2 * ROLL_CALL))[0]:
            if address not in await worker.scheduler.ncores():
                asking.cancel()
                return None
        return asking.result()["packed"]
    return None


async def _hand_over(lease: str, letters: list[tuple[int, int, int]]) -> dict[str, Any]:
    def packed() -> bytes | None:
        with suppress(KeyError):
            wanted = (Letter(*letter) for letter in letters)
            return pickle.dumps({letter: _DEPOTS[lease].take(letter) for letter in wanted})
        return None

    return {"packed": to_serialize(await asyncio.to_thread(packed))}


def hold() -> None:
    """The lease. It gives its thread back, and lasts until it is cancelled."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    secede()
    while task.state != "cancelled" and worker.status.name not in ("closing", "closed", "failed"):
        time.sleep(ROLL_CALL)
    forget([task.key])


def forget(leases: list[Any]) -> None:
    for lease in leases:
        if depot := _DEPOTS.pop(lease, None):
            depot.close()
