"""Compiling happens once, says so when it is slow, and needs no writable folder."""

import os
import shutil
import subprocess
import sys

import pytest

from pysal_semvb.linalg import _compiled

PROGRAM = """
import sys
import _compiled
from _compiled import compiled

_compiled.SLOW_SECONDS = float(sys.argv[1])

@compiled
def ratio(a, b):
    return a / b

@compiled(fastmath={"contract"})
def double(a):
    return 2 * a

print(ratio(1.0, 0.0), double(2.0), len(ratio.stats.cache_hits))
"""


@pytest.fixture
def run(tmp_path):
    """Runs two tiny kernels in a new process, whose user has no folder for caches."""
    shutil.copy(_compiled.__file__, tmp_path)  # Alone, it imports sooner than the package does.
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(program))

    def run(slow_seconds):
        command = [sys.executable, "-W", "error", program, str(slow_seconds)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout.split(), done.stderr.splitlines()

    return run


def test_slow_compiling_says_so_once_and_the_cache_is_silent(run):
    assert run(0) == (["inf", "4.0", "0"], [_compiled.ONCE])
    assert run(0) == (["inf", "4.0", "1"], [])


def test_quick_compiling_is_silent(run):
    assert run(1000) == (["inf", "4.0", "0"], [])


@pytest.mark.skipif(sys.platform == "win32", reason="there the user's cache is not under HOME")
def test_a_read_only_installation_works_and_says_how_to_keep_its_kernels(run, tmp_path):
    # A file in the folder's place stops root too, which permissions would not.
    (tmp_path / "__pycache__").touch()
    assert run(0) == (["inf", "4.0", "0"], [_compiled.EVERY_TIME])
