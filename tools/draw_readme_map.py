"""Redraw the README's picture, from the README's first two examples."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
names = {}
examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
exec("\n".join(examples[:2]), names)
names["axes"][0].figure.savefig(ROOT / "docs" / "sids.png", dpi=80)
