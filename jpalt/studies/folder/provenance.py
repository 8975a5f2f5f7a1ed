"""What a study's results were computed on, and how the parts of one study differ in that."""

from __future__ import annotations

import functools
import platform
from collections.abc import Iterable, Mapping
from importlib import metadata
from typing import Any

import pyarrow as pa

from jpalt import __version__
from jpalt.backend import chosen_backend, devices
from jpalt.base.tabular import listed
from jpalt.base.terminal import printable

PARTS = ("versions", "device")
_LIBRARIES = ("jax", "jaxlib", "llvmlite", "numpy", "scipy", "numpyro", "pyarrow")


def environment() -> dict[str, Any]:
    """What the last bits of a result can depend on."""
    device = devices()[0]
    return {
        "versions": {"jpalt": __version__, "python": platform.python_version(), **_libraries()},
        "device": {
            "platform": device.platform,
            "kind": device.device_kind,
            "backend": chosen_backend(),
            "machine": platform.machine(),
            # Kernels are compiled for the processor's vector instructions, and round differently with others.
            "vectors": pa.runtime_info().detected_simd_level,
        },
    }


@functools.cache
def _libraries() -> dict[str, str]:
    return {name: metadata.version(name) for name in _LIBRARIES}


def is_described(notes: object) -> bool:
    """Whether a manifest, or the notes of a run or a worker, hold a sound `environment`."""
    if not isinstance(notes, Mapping) or not all(isinstance(notes.get(part), Mapping) for part in PARTS):
        return False
    return isinstance(notes["versions"].get("jpalt"), str) and isinstance(notes["device"].get("kind"), str)


def _settings(notes: Mapping[str, Any]) -> dict[str, str]:
    """A device's number is left out, since equal devices give equal results."""
    return {name: printable(str(value)) for part in PARTS for name, value in notes[part].items() if name != "id"}


def changes_since(manifest: Mapping[str, Any]) -> list[str]:
    """How this machine and its libraries differ from those that a study began with."""
    then = _settings(manifest)
    now = _settings(environment())
    return [f"{name} {then[name]} is now {value}" for name, value in now.items() if then.get(name, value) != value]


def mixture_in(runs: Iterable[Mapping[str, Any]], study_hash: str) -> str | None:
    """A sentence if the runs that computed a study's replicates differ in their releases, libraries or processors."""
    seen: dict[str, dict[str, None]] = {}
    for run in (run for run in runs if run.get("replicates") != 0 and run.get("hash", study_hash) == study_hash):
        workers = run.get("workers")
        for notes in filter(is_described, workers if workers and isinstance(workers, list) else [run]):
            for name, value in _settings(notes).items():
                seen.setdefault(name, {})[value] = None
    mixed = [f"{name} {listed(list(values))}" for name, values in seen.items() if len(values) > 1]
    if not mixed:
        return None
    return (
        f"Parts of this study were computed with different releases or processors ({'; '.join(mixed)}), "
        "so a fresh run may not give the same figures."
    )
