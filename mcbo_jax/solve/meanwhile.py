"""A task that goes on in another thread while this one is busy."""

import contextlib
import threading
from collections.abc import Callable, Iterator

_SECONDS = 0.3


@contextlib.contextmanager
def meanwhile(task: Callable[[], None]) -> Iterator[None]:
    """Call `task` a few times a second until the block ends. A short block never calls it."""
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.wait(_SECONDS):
            task()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
