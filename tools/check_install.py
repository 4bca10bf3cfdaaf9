"""Install the package into an empty environment as a user would, and run the README's code.

From a wheel and from a git URL, both without extras, the fit must run. With the `plot` extra, so
must its map.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)

with tempfile.TemporaryDirectory() as folder:

    def run(*command):
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    (wheel,) = Path(folder).glob("*.whl")
    run(sys.executable, "-m", "venv", "empty")
    python = Path(folder, "empty", "bin", "python")
    for requirements, examples in [
        ([str(wheel)], EXAMPLES[:1]),
        ([f"git+{ROOT.as_uri()}"], EXAMPLES[:1]),
        ([f"{wheel}[plot]"], EXAMPLES),
    ]:
        run(python, "-m", "pip", "install", "--quiet", *requirements)
        run(python, "-c", "\n".join(examples))
        run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "pysal_semvb")
        print(f"Ran {len(examples)} of the README's examples after installing", *requirements)
