"""The entry point of `pymc-hsmm`."""

import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pymc_hsmm.cli.arguments import build_parser
from pymc_hsmm.interrupts import sigterm_as_ctrl_c
from pymc_hsmm.report.flag_spelling import in_flags


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"note: {in_flags(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 or 2 for a fault or a mistake, or 130 if stopped."""
    arguments = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    logging.getLogger("pytensor.tensor.blas").setLevel(logging.ERROR)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings(), sigterm_as_ctrl_c():
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", RuntimeWarning)  # overflow in rejected proposals
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        try:
            return importlib.import_module(f"pymc_hsmm.cli.{arguments.command}").run(arguments)
        except OSError as error:
            cause = f"{error.strerror}: {error.filename}" if error.filename else error
            print(f"error: {cause}", file=sys.stderr)
        except ValueError as error:
            print(f"error: {in_flags(error)}", file=sys.stderr)
        except MemoryError:
            print(
                "error: There is not enough memory. Ask for fewer draws, states or steps.",
                file=sys.stderr,
            )
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
    return 2
