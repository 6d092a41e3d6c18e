import gc
import os
import zlib
from collections import Counter
from pathlib import Path

import matplotlib
import pytensor
import pytest
from pytensor.compile import Mode

matplotlib.use("Agg")
pytensor.config.traceback__limit = 0  # recording where each node was made doubles the time
gc.set_threshold(200_000, 20)  # graphs are many small objects, which the collector keeps visiting


def pytest_addoption(parser):
    parser.addoption("--half", choices=["0", "1"], help="run only this half of the tests")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Of the cases of a `mostly_slow` test, every sixteenth is among the quick tests."""
    counts = Counter()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if counts[item.function] % 16:
                item.add_marker("slow")
            counts[item.function] += 1
    if (half := config.getoption("half")) is not None:
        items[:] = [item for item in items if zlib.crc32(item.nodeid.encode()) % 2 == int(half)]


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
