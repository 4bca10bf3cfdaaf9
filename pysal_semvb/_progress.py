"""A progress bar for long fits."""

import sys
import threading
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

    delay, finished = 0 if wanted else QUIET_SECONDS, threading.Event()
    with tqdm(
        desc=label, unit=" steps", leave=False, delay=delay, miniters=0, mininterval=0.5
    ) as bar:

        def keep_time() -> None:  # One step of NUTS can take a minute.
            while not finished.wait(0.5):
                bar.update(0)

        clock = threading.Thread(target=keep_time)
        clock.start()
        try:
            yield bar.update
        finally:
            finished.set()
            clock.join()
