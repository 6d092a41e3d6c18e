"""Run many independent fits, here or on an executor, and keep those that finish."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
import numpy as np
from tqdm import tqdm

from pymc_hsmm.errors import FitWarning
from pymc_hsmm.inference.runner.chains import repeatable_arithmetic
from pymc_hsmm.inference.sampler import was_interrupted
from pymc_hsmm.workflow.sampling import sample_unannounced

_PYTENSOR = threading.RLock()  # its compiler and its settings are not safe across threads


class _Client(Protocol):
    """A dask Client."""

    def get_executor(self, **options: Any) -> Executor: ...


Runner = Executor | _Client


def seeds_for(random_seed: int | Sequence[int] | np.random.Generator | None, n: int) -> list[int]:
    """Return one seed for each job, so that no result depends on where or when it runs."""
    return np.random.default_rng(random_seed).integers(2**32, size=n).tolist()


def run_many(
    function: Callable[..., Any],
    jobs: Mapping[Any, tuple[Any, ...]],
    executor: Any,
    progressbar: bool,
    description: str,
) -> tuple[dict[Any, Any], dict[Any, str]]:
    """Return the results, in the jobs' order, and what went wrong with the other jobs."""
    results: dict[Any, Any] = {}
    errors: dict[Any, BaseException] = {}
    futures: dict[Any, Any] = {}
    if hasattr(executor, "get_executor"):  # a dask Client
        executor = executor.get_executor(pure=False)
    try:
        if executor is not None:
            futures = {executor.submit(function, *job): key for key, job in jobs.items()}
        pending = jobs if executor is None else as_completed(futures)
        for item in tqdm(pending, description, len(jobs), disable=not progressbar):
            key = item if executor is None else futures[item]
            try:
                results[key] = function(*jobs[key]) if executor is None else item.result()
            except Exception as error:
                errors[key] = error
    except KeyboardInterrupt as interrupt:
        for future in futures:
            future.cancel()
        errors |= {key: interrupt for key in jobs if key not in results and key not in errors}
    if errors and not results:
        raise next(iter(errors.values()))
    failed = {key: f"{type(error).__name__}: {error}" for key, error in errors.items()}
    if failed:
        message = f"{len(failed)} of {len(jobs)} fits did not finish; the others are kept. "
        warnings.warn(message + f"First: {next(iter(failed.items()))}", FitWarning, stacklevel=3)
    return {key: results[key] for key in jobs if key in results}, failed


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Have PyTensor to oneself, quietly, and with the same arithmetic in every process."""
    logger = logging.getLogger("pymc")
    with _PYTENSOR, repeatable_arithmetic():
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            logger.setLevel(level)


def fit_quietly(pickled_model: bytes, seed: int, options: dict[str, Any]) -> Any:
    """Sample a pickled model in this process, without paths or output."""
    if "random_seed" in options:
        raise ValueError("Give `random_seed` to the study itself, which derives one for each fit.")
    options = {"cores": 1, "progressbar": False, "store_paths": False, "check": False} | options
    if options.get("checkpoint") is not None:  # each fit has a seed of its own, and so a folder
        options["checkpoint"] = Path(options["checkpoint"], f"seed-{seed}")
    with alone():
        idata = sample_unannounced(cloudpickle.loads(pickled_model), random_seed=seed, **options)
    if was_interrupted(idata):
        raise KeyboardInterrupt
    return idata
