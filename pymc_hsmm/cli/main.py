"""The entry point of `pymc-hsmm`."""

import contextlib
import importlib
import json
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from pymc_hsmm.cli.arguments import LaidOutError, build_parser, parse
from pymc_hsmm.errors import FolderInUseError
from pymc_hsmm.interrupts import sigterm_as_ctrl_c
from pymc_hsmm.report.flag_spelling import in_flags

BUSY = 3  # the exit status of `update` and `report` while another run holds the folder


def _failure(error: BaseException, command: str) -> tuple[str, int] | None:
    """Return the message and the exit status of an error that is no fault of ours."""
    if isinstance(error, OSError):
        return f"{error.strerror}: {error.filename}" if error.filename else str(error), 2
    if isinstance(error, FolderInUseError) and command in ("update", "report"):
        return str(error), BUSY
    if isinstance(error, LaidOutError):
        return str(error), 2
    if isinstance(error, ValueError):
        return in_flags(error), 2
    if isinstance(error, MemoryError):
        return "There is not enough memory. Ask for fewer draws, states or steps.", 2
    return None


def _run(arguments: Namespace, notes: list[str]) -> int:
    def show_warning(message: Any, *details: Any, **more: Any) -> None:
        if (text := in_flags(message)) not in notes:
            notes.append(text)
            print(f"note: {text}", file=sys.stderr)

    with warnings.catch_warnings(), sigterm_as_ctrl_c():
        warnings.showwarning = show_warning
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", RuntimeWarning)  # overflow in rejected proposals
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        try:
            return importlib.import_module(f"pymc_hsmm.cli.{arguments.command}").run(arguments)
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            arguments.answer["status"] = "interrupted"
            return 130
        except Exception as error:
            arguments.answer |= {"status": "failed", "error": repr(error)}
            if (failure := _failure(error, arguments.command)) is None:
                raise
            arguments.answer["error"], status = failure
            print(f"error: {failure[0]}", file=sys.stderr)
            return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. docs/reference/updates.md lists those."""
    arguments, notes, status = parse(build_parser(), argv), list[str](), 1
    arguments.answer = {}  # which the command fills for --json
    os.environ.setdefault("MPLBACKEND", "Agg")
    logging.getLogger("pytensor.tensor.blas").setLevel(logging.ERROR)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    if not getattr(arguments, "json", False):
        return _run(arguments, notes)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            status = _run(arguments, notes)
    finally:
        print(json.dumps(arguments.answer | {"exit_status": status, "notes": notes}, indent=2))
    return status
