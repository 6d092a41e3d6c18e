"""Every public answer, set against its definition, and against itself in another telling.

Each trial is a generator. Called with a `Telling`, it asks the package, puts the answer back into
the world's own units, labels and orders, and yields it beside its definition. `trial` runs one for
a plain telling and for an odd one, so both must meet the definition, and each other.

In `tests/support`, `python -m odd.answers FIRST LAST` prints a line for each of those seeds.
"""

import gc
import sys
import warnings

import numpy as np
import pytensor
from pytensor.compile import Mode

import pymc_hsmm as hsmm
from odd import functions, plots, sentences  # noqa: F401 (they register their trials)
from odd.pairs import TRIALS, fitted
from odd.telling import Telling
from odd.worlds import generate


def _require_close(pair, other, slack):
    found, other = np.asarray(pair.found, float), np.asarray(other, float)
    assert found.shape == other.shape, f"{pair.what}: shape {found.shape}, not {other.shape}"
    close = np.abs(found - other) <= slack + 1e-6 + 1e-5 * np.abs(other)
    close |= (found == other) | (np.isnan(found) & np.isnan(other))
    assert close.all(), f"{pair.what}: {found[~close][:4]}, not {other[~close][:4]}"


def trial(seed, function=None):
    """Return "exact", or "impossible" if no path has a density; raise for a fault."""
    world = generate(seed)
    function = function or list(TRIALS)[seed % len(TRIALS)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", hsmm.FitWarning)
        if not all(np.isfinite(x.loglik) for draw in world.draws for x in fitted(world, draw)):
            return "impossible"
        results = []
        for told in (Telling.plain(world), Telling.odd(world, np.random.default_rng(seed))):
            try:
                results.append(list(function(told)))
                for pair in results[-1]:
                    _require_close(pair, pair.defined, pair.slack)
                for one, other in zip(results[0], results[-1], strict=False):
                    _require_close(other, one.found, 2 * np.asarray(one.slack))
            except Exception as error:
                error.add_note(f"{function.__name__} of {world}, told as {told}")
                raise
    return "exact"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gc.set_threshold(200_000, 20)  # as in conftest.py
    pytensor.config.mode, pytensor.config.traceback__limit = Mode("py", "fast_compile"), 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            print(seed, trial(seed), flush=True)
        except Exception as error:
            message, notes = " ".join(str(error).split())[:200], getattr(error, "__notes__", [""])
            print(seed, "FAULT", type(error).__name__, message, "|", notes[-1], flush=True)
