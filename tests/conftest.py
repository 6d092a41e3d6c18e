import os
from collections import Counter
from pathlib import Path

import matplotlib
import pytensor
import pytest
from pytensor.compile import Mode

matplotlib.use("Agg")
pytensor.config.traceback__limit = 0  # recording where each node was made doubles the time


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the cases of a `mostly_slow` test, every fifth is among the quick tests."""
    counts = Counter()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if counts[item.function] % 5:
                item.add_marker("slow")
            counts[item.function] += 1


@pytest.fixture(autouse=True)
def _interpret_graphs(request):
    """Compiling takes far longer than running tiny graphs. `compiled` tests use the default."""
    if request.node.get_closest_marker("compiled"):
        yield
    else:
        with pytensor.config.change_flags(mode=Mode("py", "fast_compile")):
            yield


@pytest.fixture(scope="session")
def data_folder():
    if "PYMC_HSMM_DATA" not in os.environ:
        pytest.skip("PYMC_HSMM_DATA does not name a folder of real data")
    return Path(os.environ["PYMC_HSMM_DATA"])
