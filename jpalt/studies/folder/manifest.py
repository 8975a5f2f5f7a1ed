"""What a study's folder says of itself: its format, specification and layout, and what it was run on."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from typing import Any, TypeAlias

from jpalt.studies.folder.provenance import environment
from jpalt.studies.tasks import Layout

Manifest: TypeAlias = dict[str, Any]
FORMAT = 3
NO_EFFECT_ON_RESULTS = ("title", "keep_replicates", "labels", "cryogenic")
_ORDERED = ("sets", "schemes", "priors", "causes", "methods")
_SIZES = len(dataclasses.fields(Layout))


def hash_of(stored: dict[str, Any]) -> str:
    """Of all that decides the results. Comments, the order of keys and defaults written out do not count."""
    content = {key: value for key, value in stored.items() if key not in NO_EFFECT_ON_RESULTS}
    order = [list(content[key]) for key in _ORDERED if key in content]
    return hashlib.sha256(json.dumps([content, order], sort_keys=True).encode()).hexdigest()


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
    parts = [manifest["hash"], *dataclasses.astuple(layout_in(manifest))]
    if manifest["format"] > 2:
        parts.append(manifest["format"])
    return "-".join(map(str, parts))


def from_stamp(stamp: str, fresh: Manifest, first: Layout) -> Manifest | None:
    """The lost manifest of the files with this stamp, or None if they are another study's than the `fresh` one's."""
    study, *numbers = stamp.split("-")
    if study != fresh["hash"]:
        return None
    if numbers:
        layout = Layout(*map(int, numbers[:_SIZES]))
        return fresh | {"format": int(numbers[-1]) if numbers[_SIZES:] else 2, "layout": dataclasses.asdict(layout)}
    return fresh | {"format": 1, "layout": dataclasses.asdict(first), "retains_replicates": False}


def as_json(content: object) -> bytes:
    return (json.dumps(content, indent=1, allow_nan=False) + "\n").encode()
