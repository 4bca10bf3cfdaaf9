"""Redraw the README's picture, from the README's first example."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
names = {}
exec(
    re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1], names
)
axes = names["model"].plot_imputed(names["gdf"])
axes[0].figure.savefig(ROOT / "docs" / "boston.png", dpi=75)
