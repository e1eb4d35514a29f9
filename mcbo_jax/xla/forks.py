"""JAX's threads do not survive a fork, so a solve in a forked child would wait for them for ever."""

import contextlib
import os
import sys
from collections.abc import Iterator

import jax

_has_started = _is_forked = False
_WOULD_HANG = (
    "This process was forked after JAX had started, so JAX would hang in it. Start your processes "
    'with "spawn", as in ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
)


def check_not_forked() -> None:
    """Call this on the way into every solve."""
    global _has_started
    if _is_forked:
        raise RuntimeError(_WOULD_HANG)
    _has_started = True


@contextlib.contextmanager
def without_jax_if_forked() -> Iterator[None]:
    """A context in which the user's own use of JAX raises an error, where it would hang."""
    if not _is_forked:
        yield
        return
    try:
        with jax.no_tracing(True), jax.no_execution(True):
            yield
    except RuntimeError as error:
        if "no_tracing" in str(error) or "no_execution" in str(error):
            raise RuntimeError(_WOULD_HANG) from error
        raise


def _note_fork() -> None:
    global _is_forked
    # JAX has no public way to tell that other code has started it.
    _is_forked = _has_started or bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
