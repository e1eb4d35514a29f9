"""JAX's threads do not survive a fork, so a solve in a forked child would wait for them for ever."""

import os
import sys

_has_started = _is_forked = False


def check_not_forked() -> None:
    """Call this on the way into every solve."""
    global _has_started
    if _is_forked:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start your processes "
            'with "spawn", as in ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    _has_started = True


def _note_fork() -> None:
    global _is_forked
    # JAX has no public way to tell that other code has started it.
    _is_forked = _has_started or bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
