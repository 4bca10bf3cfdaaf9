"""A progress bar for long fits."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0


@contextmanager
def progress_bar(wanted: bool | None, label: str) -> Iterator[Callable[[], None]]:
    """Yield a function to call at each step. By default only people who wait see the bar."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda: None
        return
    # tqdm.auto would warn in notebooks that lack ipywidgets.
    from tqdm import tqdm

    with tqdm(desc=label, unit=" steps", leave=False, delay=0 if wanted else QUIET_SECONDS) as bar:
        yield bar.update
