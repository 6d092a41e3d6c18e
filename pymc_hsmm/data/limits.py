"""How large a file or a request may be. Each limit lies well above real use.

docs/limits.md states them.
"""

import contextlib
from pathlib import Path

import psutil

MAX_BYTES = 1_000_000_000  # unpacked
MAX_LINE = 500_000  # bytes
MAX_LINES = 30_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 300_000_000
MAX_PREAMBLE = 5_000  # lines above the data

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
