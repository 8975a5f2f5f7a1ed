"""Turns a hang in a forked process into an error.

A fork copies only the thread that makes it. If JAX had started before that, XLA in the child waits for ever for threads
that it no longer has. The `lanes` back end needs none of them, so most of jpalt works in such a child.
"""

from __future__ import annotations

import os
import traceback

from jpalt.backend import jax_internals

_jax_had_started = False
_has_lost_its_threads = False


def require_xla() -> None:
    """Raise an error if XLA cannot run in this process."""
    if _has_lost_its_threads:
        raise RuntimeError(
            "This step needs XLA, which cannot run in a process that was forked after JAX had started. Start workers "
            'with multiprocessing.get_context("spawn") instead.'
        )


def _before_fork() -> None:
    global _jax_had_started
    _jax_had_started = jax_internals.has_started()


def _in_child() -> None:
    global _has_lost_its_threads
    if _jax_had_started and not _has_lost_its_threads:
        _has_lost_its_threads = True
        jax_internals.before_each_compilation(_refuse_our_own)


def _refuse_our_own() -> None:
    """What the caller's own code asks of JAX is the caller's affair."""
    modules = {frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)}
    if any(name.startswith("jpalt.") for name in modules - {__name__, jax_internals.__name__}):
        require_xla()


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
