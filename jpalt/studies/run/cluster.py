"""Runs tasks on Dask. Workers return their files as bytes, so they need no disk in common with the run."""

from __future__ import annotations

import contextlib
import functools
import getpass
import itertools
import logging
import pickle
import signal
import socket
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from jpalt.backend import core_count, devices, platform, thread_count
from jpalt.base.errors import InputError
from jpalt.studies.folder.locks import BusyError, locked
from jpalt.studies.folder.provenance import environment
from jpalt.studies.sweep import Order, Sweep

_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 15
# How many tasks the scheduler is given at a time: enough that no worker waits, even one that joins later.
_QUEUED_FOR_A_THREAD = 3
_LEAST_QUEUED = 16
_preparing = threading.Lock()
_held_for_life = contextlib.ExitStack()


@contextlib.contextmanager
def connected(dask: Any) -> Iterator[Any]:
    """A client for "local", for an address, or the caller's own, which is left open."""
    try:
        import distributed
    except ImportError:
        raise InputError('Dask is not installed. In the source folder of jpalt, run: pip install ".[dask]"') from None
    with contextlib.ExitStack() as stack:
        if isinstance(dask, distributed.Client):
            yield dask
            return
        if not isinstance(dask, str) or not (dask == "local" or ":" in dask):
            raise InputError(f'dask is {dask!r}, but it must be "local", or an address such as tcp://HOST:8786.')
        processes = min(thread_count(), core_count() if platform() == "cpu" else len(devices()))
        address = stack.enter_context(local_cluster(processes)) if dask == "local" else dask
        try:
            client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {dask} ({error}). Check the address.") from None
        yield stack.enter_context(client)


def local_cluster(processes: int) -> Any:
    """Worker processes of one thread each. Dask always opens a status port, so that too is kept on loopback."""
    from distributed import Nanny, Scheduler, SpecCluster

    private = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    sharing = {"JPALT_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    worker = {
        **private,
        "nthreads": 1,
        "memory_limit": 0,
        "env": sharing,
        "preload": [__name__],
        "silence_logs": logging.ERROR,
    }
    return SpecCluster(
        scheduler={"cls": Scheduler, "options": {**private, "port": 0}},
        workers={number: {"cls": Nanny, "options": worker} for number in range(processes)},
        silence_logs=logging.ERROR,
    )


def dask_setup(_: object) -> None:
    """Dask calls this as each local worker starts. Ctrl-C reaches them all, but it is for the run to stop them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def compute(
    client: Any,
    sweep: Sweep,
    tasks: list[int],
    order: Callable[[int], Order],
    store: Callable[[int, dict[str, bytes], dict[str, Any]], None],
) -> None:
    """Keep the workers fed, and store results as they come. The scheduler gives a dead worker's tasks to another."""
    import cloudpickle  # type: ignore[import-untyped]
    from distributed import KilledWorker, as_completed

    version = metadata.version("jpalt")
    for worker, theirs in client.run(metadata.version, "jpalt", on_error="return").items():
        if isinstance(theirs, str | ImportError):  # any other answer is from a worker that is going away
            _check_version(version, theirs if isinstance(theirs, str) else "missing", f"The worker at {worker}")
    packed = cloudpickle.dumps(sweep)
    run = uuid.uuid4().hex
    waiting = iter(tasks)
    arrivals = as_completed(loop=client.loop)
    running: dict[Any, int] = {}

    def feed() -> None:
        threads = sum(client.nthreads().values())
        room = max(_LEAST_QUEUED, _QUEUED_FOR_A_THREAD * threads) - len(running)
        for number in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_on_worker, version, packed, _Whole(order(number)), key=f"jpalt-{run}-{number}")
            running[future] = number
            arrivals.add(future)

    try:
        feed()
        for future in arrivals:
            store(running.pop(future), *future.result())
            future.release()
            feed()
    except (KilledWorker, *_lost_connection()) as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        raise OSError(
            f"The Dask cluster failed ({cause}). Nothing finished is lost: "
            "check the workers' logs and memory, then run the same command to resume."
        ) from None
    finally:
        for future in running:
            future.release()


def _lost_connection() -> tuple[type[BaseException], ...]:
    from concurrent.futures import CancelledError

    from distributed.comm import CommClosedError

    return CancelledError, CommClosedError


def _check_version(ours: str, theirs: str, who: str) -> None:
    if ours != theirs:
        raise InputError(f"{who} has jpalt {theirs}, but this run has {ours}. Install the same release on all.")


class _Whole:
    """Dask would look inside a tuple for tasks and futures."""

    def __init__(self, order: Order) -> None:
        self.order = order


def _on_worker(version: str, packed: bytes, whole: _Whole) -> tuple[dict[str, bytes], dict[str, Any]]:
    """A task's files, and a description of the worker that made them."""
    from distributed import get_worker

    _check_version(version, metadata.version("jpalt"), "A worker")
    worker = get_worker()
    with _preparing:
        sweep = _unpacked(packed)
        device = _own_device(worker.address)
    with jax.default_device(device), sweep.listening():
        described = {"address": worker.address, "host": socket.gethostname(), **environment()}
        described["device"]["id"] = devices()[0].id
        return sweep.compute(whole.order), described


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Sweep:
    """Once for each worker: a second copy of a user's lifetime would be compiled a second time."""
    return pickle.loads(packed)


@functools.cache
def _own_device(worker: str) -> Any:
    """The first device that no other worker on this machine has. A lock marks it, and frees it if the worker dies."""
    if len(available := devices()) == 1:
        return None
    folder = Path(tempfile.gettempdir()) / f"jpalt-devices-{socket.gethostname()}-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    for place in itertools.count():  # with more workers than devices, they share them evenly
        with contextlib.suppress(BusyError):
            _held_for_life.enter_context(locked(folder / str(place)))
            return available[place % len(available)]
