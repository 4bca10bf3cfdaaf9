"""Redraw the manual's pictures, each from the examples that precede it on its page."""

import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
PICTURES = {
    "README.md": "sids.png",
    "docs/atlas.md": "atlas.png",
    "docs/selection.md": "selection.png",
}

for page, picture in PICTURES.items():
    text, names = (ROOT / page).read_text("utf-8").partition(f"{picture})")[0], {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    np.ravel(names["axes"])[0].figure.savefig(ROOT / "docs" / picture, dpi=80)
