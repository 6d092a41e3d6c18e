"""The entry point of `pymc-hsmm`."""

import importlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pymc_hsmm.cli.arguments import READING, build_parser


def in_flags(message: Any) -> str:
    """Put a library message on one line, with its options spelled as flags."""
    text = " ".join(str(message).split())
    text = text.replace("`dayfirst` to true or false", "--dayfirst or --no-dayfirst")
    text = text.replace("`folder`", "--out").replace("`overwrite=True`", "--overwrite")
    text = text.replace("with `priors`", "with --prior")
    flags = "|".join(
        [
            *READING,
            "sequence",
            "subsample",
            "discount",
            "temper",
            "max_draws",
            "state_names",
            "jumps",
            "hazard",
            "mean",
            "censored",
            "allowed_jumps",
        ]
    )
    text = re.sub(f"`({flags})`", lambda match: "--" + match[1].replace("_", "-"), text)
    text = re.sub(r'\b(durations|emission|subsample|method)="(\w+)"', r"--\1 \2", text)
    text = text.replace("right_censored=True", "--right-censored").replace(
        "temper=True", "--temper"
    )
    text = text.replace(", or set store_paths=False", "").replace(
        "priors or `initvals`", "a --prior"
    )
    return text.replace("compare_n_states", "--states 2-5")


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"note: {in_flags(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 1 or 2 for a fault or a mistake, or 130 after Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    logging.getLogger("pytensor.tensor.blas").setLevel(logging.ERROR)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings():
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
