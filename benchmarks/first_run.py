"""Time new processes: with an empty cache of compiled code, and then with a filled one."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, describe_machine, header, released, row, timed

EXAMPLES = {
    "The README's first example": re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    )[0],
    "A plain MAR fit, on Boston": """
gdf, w = datasets.load_boston()
print(VB_Error_MAR(gdf["median"], gdf[["RM", "LSTAT"]], w).summary)
""",
}
TIMED = """
from time import perf_counter
first = perf_counter()
from pysal_semvb import VB_Error_MAR, datasets
second = perf_counter()
{}
print(second - first, perf_counter() - second)
"""


def python(arguments, cache, folder=ROOT):
    return subprocess.check_output(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        stderr=subprocess.DEVNULL,
    )


def seconds(example, runs, folder=ROOT):
    """Return the import's and the example's, for processes that follow each other."""
    with tempfile.TemporaryDirectory() as cache:
        printed = [python(["-c", TIMED.format(example)], cache, folder) for _ in range(runs)]
    return np.array([each.split()[-2:] for each in printed], float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="COMMIT", help="time that commit's first run too")
    commit = parser.parse_args().beside
    describe_machine()
    columns = ["Import", "First run", "Later runs", *[f"First run of {commit}"] * bool(commit)]
    header("Seconds", "Example", *columns)
    for name, example in EXAMPLES.items():
        first, *later = seconds(example, 4)
        imported, warm = np.median(later, axis=0)
        cells = [imported, first[1], warm]
        if commit:
            with released(commit) as folder:
                cells.append(seconds(example, 1, Path(folder))[0, 1])
        row(name, *(f"{each:.1f}" for each in cells))
    with tempfile.TemporaryDirectory() as cache:
        whole = timed(lambda _: python(["-m", "pysal_semvb", "compile"], cache), 1)[0]
    print(f"\npython -m pysal_semvb compile: {whole:.0f} s")


if __name__ == "__main__":
    main()
