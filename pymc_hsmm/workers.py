"""Worker processes, each of which can die alone, and all of which end with their parent.

A pool of processes fails as a whole when one of them is killed. So each worker here is a loky
executor of its own.
"""

import contextlib
import gc
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import cloudpickle
import loky
import psutil
from threadpoolctl import threadpool_limits
from tqdm import tqdm

_worker: dict[str, Any] = {}  # in a worker: what it shares with its parent


class WorkerDiedError(RuntimeError):
    """The process that ran a task was killed, or crashed."""


def can_start_workers() -> bool:
    """A daemon, such as a worker of Dask, may have no children. Nor may a worker of loky fork."""
    process = multiprocessing.current_process()
    return not (process.daemon or _worker or process.name.startswith("LokyProcess"))


def _end_with(parent_id: int, scratch: Path) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(parent_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _start(parent_id: int, scratch: Path, inherited: tuple[Any] | None) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent decides what these mean
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent_id, scratch), daemon=True).start()
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed worker would leak
    (scratch / "started").touch()
    _worker["scratch"] = scratch
    if inherited is None:
        threadpool_limits(1)  # as in PyMC, which leaves forked workers alone
    else:
        [_worker["shared"]] = inherited
        gc.freeze()  # loky collects garbage, which would visit and so copy the parent's objects


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes | Path:
    """Hand the result over in a file: half a message in a pipe would block its reader for good."""
    if "shared" not in _worker:
        _worker["shared"] = cloudpickle.loads((_worker["scratch"] / "shared").read_bytes())
    result = cloudpickle.dumps(function(_worker["shared"], *arguments))
    try:
        (path := _worker["scratch"] / str(os.getpid())).write_bytes(result)
    except OSError:  # the disk is full
        return result
    return path


class Workers:
    """Runs `function(shared, *arguments)` in up to `n` processes, with one task in each at a time.

    `context` is one of `multiprocessing`, or by default loky's own, which does not import the main
    module again. A forked worker inherits `shared`, and any other gets a pickle of it once.
    """

    def __init__(self, n: int, shared: Any = None, context: Any = None) -> None:
        forks = context is not None and context.get_start_method() == "fork"
        pickled = None if forks else cloudpickle.dumps(shared)
        self._folder = tempfile.TemporaryDirectory(prefix="pymc_hsmm-", ignore_cleanup_errors=True)
        self._scratch, self._context = Path(self._folder.name), context
        if pickled is not None:  # a worker that dies as it starts would never read it from a pipe
            (self._scratch / "shared").write_bytes(pickled)
        self._arguments = os.getpid(), self._scratch, (shared,) if forks else None
        self._idle: list[Any] = [None] * n  # an executor is started when it is first needed
        self._busy: dict[Future[Any], tuple[Hashable, Any]] = {}

    @property
    def any_idle(self) -> bool:
        return bool(self._idle)

    @property
    def running(self) -> list[Any]:
        """The keys of the tasks under way."""
        return [key for key, _ in self._busy.values()]

    @property
    def have_started(self) -> bool:
        """Whether any worker has got as far as our own code."""
        return (self._scratch / "started").exists()

    def submit(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> None:
        """Give a task to the worker that became idle last."""
        if self._idle[-1] is None:
            self._idle[-1] = loky.ProcessPoolExecutor(
                1, context=self._context, initializer=_start, initargs=self._arguments
            )
        try:
            future = self._idle[-1].submit(_call, function, arguments)
        except BrokenProcessPool:  # it was killed while it had nothing to do
            self._idle[-1] = None
            return self.submit(key, function, *arguments)
        self._busy[future] = key, self._idle.pop()

    def next_finished(self) -> tuple[Any, Any]:
        """Wait for a task. Return its key, and its result or else the exception that it met."""
        done: set[Future[Any]] = set()
        while not done:  # without a timeout, Windows would not deliver Ctrl-C
            done = wait(self._busy, 1, FIRST_COMPLETED).done
        future = next(x for x in self._busy if x in done)
        key, executor = self._busy.pop(future)
        error = future.exception()
        if isinstance(error, BrokenProcessPool):
            executor.shutdown(kill_workers=True)
            self._idle.append(None)
            return key, WorkerDiedError("Its worker was killed or crashed, as for lack of memory.")
        self._idle.append(executor)
        if error is not None:
            return key, error
        sent = future.result()
        return key, cloudpickle.loads(sent if isinstance(sent, bytes) else sent.read_bytes())

    def close(self) -> None:
        """End the workers, whatever they are doing."""
        for executor in [*self._idle, *(x for _, x in self._busy.values())]:
            if executor is not None:
                executor.shutdown(kill_workers=True)
        self._folder.cleanup()
