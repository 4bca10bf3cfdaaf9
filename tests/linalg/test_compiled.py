"""Compiling happens once, says so when it is slow, and needs no writable folder."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pysal_semvb.__main__ import main
from pysal_semvb.linalg import _compiled

PROGRAM = """
import sys
import _compiled
from _compiled import compiled

_compiled.SLOW_SECONDS = float(sys.argv[1])

@compiled
def ratio(a, b):
    return a / b

@compiled(any_order=True)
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


@pytest.mark.slow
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


KERNELS = {
    "numbers": "FACTOR = 2",
    "inner": """
from ._compiled import compiled, subroutine
from .numbers import FACTOR

@subroutine
def shifted(a):
    return a + 10

@compiled
def scaled(a):
    return FACTOR * a
""",
    "outer": """
from ._compiled import compiled
from .inner import scaled, shifted

@compiled
def both(a):
    return shifted(scaled(a))
""",
    "other": "UNUSED = 1",
}
CALL = "from own.outer import both; print(both(1), len(both.stats.cache_hits))"
# The index is small and is written first, so it is the machine code that finds no room.
FULL_DISK = """
import errno, os
replace = os.replace
def full(source, target):
    if target.endswith(".nbc"):
        raise OSError(errno.ENOSPC, "No space left on device")
    replace(source, target)
os.replace = full
"""


class Installation:
    """A package whose kernel calls another file's, which has a third file's constant."""

    def __init__(self, root):
        self.folder = root / "own"
        self.folder.mkdir()
        shutil.copy(_compiled.__file__, self.folder)
        for name, text in {**KERNELS, "__init__": ""}.items():
            (self.folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def call(self, before=""):
        """Return the result, whether it was cached, and the log."""
        quiet = "import own._compiled; own._compiled.SLOW_SECONDS = 1000"
        environment = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
        command = [sys.executable, "-B", "-W", "error", "-c", f"{quiet}\n{before}\n{CALL}"]
        done = subprocess.run(
            command, cwd=self.folder.parent, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return *map(int, done.stdout.split()), done.stderr.splitlines()


@pytest.fixture
def installed(tmp_path):
    installation = Installation(tmp_path)
    assert installation.call() == (12, False, [])
    return installation


@pytest.mark.slow
def test_the_cache_follows_functions_and_constants_in_other_files(installed):
    installed.edit("other", "1", "2")
    assert installed.call() == (12, True, [])
    installed.edit("inner", "10", "20")
    assert installed.call() == (22, False, [])
    installed.edit("numbers", "2", "3")
    assert installed.call() == (23, False, [])


@pytest.mark.slow
@pytest.mark.parametrize(("files", "share"), [("*.nbi", 0.5), ("*.nbc", 0.5), ("*.nb?", 0)])
def test_a_truncated_cache_is_made_again(installed, files, share):
    for path in installed.folder.rglob(files):
        os.truncate(path, int(share * path.stat().st_size))
    result, cached, (line,) = installed.call()
    assert (result, cached) == (12, False) and "compiles afresh" in line
    assert installed.call() == (12, True, [])


@pytest.mark.slow
def test_a_full_disk_stops_no_call_and_leaves_no_old_code_in_use(installed):
    installed.edit("numbers", "2", "3")
    message = _compiled.NOT_KEPT.format("No space left on device")
    assert installed.call(FULL_DISK) == (13, False, [message])
    assert installed.call() == (13, False, [])


# It stops root too, which permissions would not.
READ_ONLY = """
import tempfile
create = tempfile.TemporaryFile
def refuse(dir):
    if any(part in dir for part in {}):
        raise PermissionError
    return create(dir=dir)
tempfile.TemporaryFile = refuse
"""


@pytest.mark.slow
@pytest.mark.parametrize("closed", [["__pycache__"], [""]], ids=["installation", "everything"])
def test_one_user_compiles_for_those_who_cannot_write_there(installed, closed, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(installed.folder.parent / "home"))
    assert installed.call(READ_ONLY.format(closed)) == (12, True, [])
    installed.edit("numbers", "2", "3")
    assert installed.call(READ_ONLY.format(closed)) == (13, False, [])


COMMAND = """
import runpy, sys
from pysal_semvb.linalg._compiled import _notice
sys.argv[1:] = ["compile"]
runpy.run_module("pysal_semvb", run_name="__main__")
print([each.py_func.__name__ for each in _notice.kernels if len(each.signatures) != 1])
"""


@pytest.mark.slow
def test_the_command_compiles_one_signature_of_every_kernel():
    done = subprocess.run([sys.executable, "-c", COMMAND], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "compiled and kept" in done.stdout and done.stdout.splitlines()[-1] == "[]"
    assert "Compiling: " in done.stderr and _compiled.ONCE not in done.stderr


def test_the_command_fails_where_nothing_can_be_kept(monkeypatch):
    monkeypatch.setattr(_compiled._notice, "lost", True)
    monkeypatch.setattr(_compiled, "_logged", set())
    monkeypatch.setattr(sys, "argv", ["pysal_semvb", "compile"])
    with pytest.raises(SystemExit, match="could not be kept"):
        main()


def test_the_cache_sees_every_import_that_leads_to_a_kernel():
    files = {Path(kernel.py_func.__code__.co_filename) for kernel in _compiled._notice.kernels}
    sources = set().union(*map(_compiled._sources, files))
    assert {"_blas.py", "_mills.py", "_compiled.py"} <= {path.name for path in sources}
    for path in sources:
        text = path.read_text("utf-8")
        nodes = [
            node
            for node in ast.walk(ast.parse(text))
            if isinstance(node, ast.Import | ast.ImportFrom)
        ]
        relative = [("." * n.level, n.module or "") for n in nodes if getattr(n, "level", 0)]
        assert sorted(_compiled.RELATIVE_IMPORT.findall(text)) == sorted(relative)
        assert not [node for node in nodes if "pysal_semvb" in ast.unparse(node)]
