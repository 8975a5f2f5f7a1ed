"""What a study's folder says of itself: its format, specification and layout, and what it was run on."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
import platform
from importlib import metadata
from typing import Any, TypeAlias

import pyarrow as pa

from jpalt import __version__
from jpalt.backend import chosen_backend, devices
from jpalt.studies.tasks import Layout

Manifest: TypeAlias = dict[str, Any]
FORMAT = 2
NO_EFFECT_ON_RESULTS = ("title", "keep_replicates", "labels")


def hash_of(stored: dict[str, Any]) -> str:
    """Of all that decides the results. Comments, the order of keys and defaults written out do not count."""
    content = {key: value for key, value in stored.items() if key not in NO_EFFECT_ON_RESULTS}
    order = [list(content[key]) for key in ("sets", "schemes", "priors", "causes") if key in content]
    return hashlib.sha256(json.dumps([content, order], sort_keys=True).encode()).hexdigest()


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
    return {
        name: metadata.version(name) for name in ("jax", "jaxlib", "llvmlite", "numpy", "scipy", "numpyro", "pyarrow")
    }


def changes_since(manifest: Manifest) -> list[str]:
    """How this machine and its libraries differ from those that a study began with."""
    then, now = ({**each["versions"], **each["device"]} for each in (manifest, environment()))
    return [f"{name} {then[name]} is now {value}" for name, value in now.items() if then.get(name, value) != value]


def new_manifest(stored: dict[str, Any], layout: Layout, retains: bool) -> Manifest:
    """`retains` keeps the replicates for an extension to reuse, though no one has asked to see them."""
    identity = {"format": FORMAT, "hash": hash_of(stored), "specification": stored}
    return {**identity, "layout": dataclasses.asdict(layout), "retains_replicates": retains, **environment()}


def layout_in(manifest: Manifest) -> Layout:
    sizes = manifest["layout"]
    return Layout(**{"replicates_per_stream": sizes["replicates_per_piece"], **sizes})


def stamp_of(manifest: Manifest) -> str:
    """What each file's label starts with. It has all of the manifest that the specification does not give."""
    if manifest["format"] == 1:
        return str(manifest["hash"])
    return "-".join(map(str, [manifest["hash"], *dataclasses.astuple(layout_in(manifest))]))


def from_stamp(stamp: str, fresh: Manifest, first: Layout) -> Manifest | None:
    """The lost manifest of the files with this stamp, or None if they are another study's than the `fresh` one's."""
    study, *sizes = stamp.split("-")
    if study != fresh["hash"]:
        return None
    if sizes:
        return fresh | {"layout": dataclasses.asdict(Layout(*map(int, sizes)))}
    return fresh | {"format": 1, "layout": dataclasses.asdict(first), "retains_replicates": False}


def as_json(content: object) -> bytes:
    return (json.dumps(content, indent=1, allow_nan=False) + "\n").encode()
