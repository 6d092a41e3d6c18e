"""How large a file may be. Each limit lies well above real exports."""

MAX_BYTES = 1_000_000_000  # unpacked
MAX_LINE = 500_000  # bytes
MAX_LINES = 30_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 300_000_000
MAX_PREAMBLE = 5_000  # lines above the data


def require_within(size: int, limit: int, what: str, owner: str = "The file") -> None:
    """Refuse what is past a limit."""
    if size > limit:
        raise ValueError(
            f"{owner} has over {limit:,} {what}, which is the reader's limit. If it is a table, "
            "cut it down, or read it with pandas and give the frame to `build_model`."
        )
