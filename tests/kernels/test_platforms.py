import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pymc_hsmm.kernels.support.jit import inner

# The folders cannot be made read-only for root, so writing fails as it would there.
READ_ONLY = """
import sys, numba.core.caching, pytest
def refuse(self):
    raise PermissionError("read-only")
numba.core.caching._CacheLocator.ensure_cache_path = refuse
from pymc_hsmm.kernels.entry.paths import draw_path
assert draw_path.stats.cache_path is None
sys.exit(pytest.main(["-q", "--noconftest", "-p", "no:cacheprovider", "-k", "wild", sys.argv[1]]))
"""


def test_a_kernel_does_not_inherit_fastmath_from_its_caller():
    rounded = inner(lambda x, shift: (x + shift) - shift)
    assert numba.njit(fastmath=True)(lambda x, shift: rounded(x, shift))(0.25, 2.0**53) == 0
    assert np.isnan(numba.njit(lambda x: rounded(0.0, x))(np.inf))


@pytest.mark.slow
def test_generic_processor_without_a_cache_folder():
    command = [sys.executable, "-c", READ_ONLY, str(Path(__file__).with_name("test_exactness.py"))]
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "PYTEST_ADDOPTS": ""}
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "40 passed" in result.stdout


INTERRUPTED = """
import os, signal, subprocess
from chains import case
from pymc_hsmm.kernels.dispatch import draw_path, smooth

signal.signal(signal.SIGINT, signal.default_int_handler)
tables, caught = case(0, (3000,), rate=20.0, alpha=1.0)[1], 0
for kernel in (smooth, lambda tables: draw_path(tables, False, 0)):
    kernel(tables)
    for _ in range(15):
        try:
            subprocess.Popen(["sh", "-c", f"sleep 0.05; kill -INT {os.getpid()}"])
            while True:
                kernel(tables)
        except KeyboardInterrupt:
            caught += 1
print(caught)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs the kill command")
def test_ctrl_c_during_a_kernel_is_an_exception_and_no_crash():
    tests = Path(__file__).parents[1] / "support"
    done = subprocess.run([sys.executable, "-c", INTERRUPTED], cwd=tests, capture_output=True)
    assert (done.returncode, done.stdout.strip()) == (0, b"30")
