"""How large a file or a request may be. Each limit lies well above real use.

docs/reference/limits.md states them.
"""

import contextlib
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import psutil

MAX_BYTES = 1_000_000_000  # unpacked
MAX_LINE = 500_000  # bytes
MAX_LINES = 30_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 300_000_000
MAX_MEMBERS = 1_000  # files in a zip archive, or tables in a report
MAX_PREAMBLE = 5_000  # lines above the data

MAX_STATES = 100  # of a ready-made model
MAX_CHAINS = 1_000
MAX_ITERATIONS = 10_000_000  # of one chain: its draws, or its tuning
MAX_HORIZON = 1_000_000  # steps
MAX_REFITS = 1_000  # of a placebo test
MAX_SIMULATED = 30_000_000  # steps
MAX_REFILTERED = 10**10  # steps that leave-one-out goes over again, in all its draws
MAX_FORMULA = 20_000  # characters
MAX_TERMS = 2_000  # columns that one formula makes
MAX_HARMONICS = 200  # of `daily` and `yearly`
MAX_BASIS = 200  # the `df` or `degree` of a curve
MAX_PRIOR_SIZE = 1_000_000  # elements of one prior that is given as text or stored

_ALWAYS_FITS = 50e6  # bytes
_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def require_within(size: int, limit: int, what: str, owner: str = "The file") -> None:
    """Refuse what is past a limit."""
    if size > limit:
        raise ValueError(
            f"{owner} has over {limit:,} {what}, which is the reader's limit. If it is a table, "
            "cut it down, or read it with pandas and give the frame to `build_model`."
        )


def require_at_most(count: float, limit: int, what: str) -> None:
    """Refuse a request for more of something than its stated limit."""
    if count > limit:
        raise ValueError(f"There can be at most {limit:,} {what}, not {count:,}.")


def require_run_within_limits(options: Mapping[str, Any]) -> None:
    """Check the sizes among the arguments of `sample`."""
    for name, limit, what in [
        ("draws", MAX_ITERATIONS, "draws in a chain"),
        ("max_draws", MAX_ITERATIONS, "draws in a chain"),
        ("tune", MAX_ITERATIONS, "tuning iterations in a chain"),
        ("chains", MAX_CHAINS, "chains"),
    ]:
        if isinstance(count := options.get(name), Integral):
            require_at_most(int(count), limit, what)


def memory_at_hand() -> int:
    """Return how many more bytes this process can have, on its machine and in its container."""
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # Linux and FreeBSD
        allowed = process.rlimit(psutil.RLIMIT_AS)[0]
        if allowed != psutil.RLIM_INFINITY:
            room.append(allowed - process.memory_info().vms)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            room.append(int(Path(path).read_text()) - process.memory_info().rss)
    return max(min(room), 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that would not fit, before any of it is done."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := memory_at_hand()):
        raise ValueError(
            f"{what} would take about {n_bytes / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB "
            f"are at hand. {remedy}"
        )
