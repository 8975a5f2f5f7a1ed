"""Gives a run its folder: a new one, its own, its own with the manifest lost, or that of a study that it extends."""

from __future__ import annotations

import itertools
from pathlib import Path

from jpalt.base.errors import InputError
from jpalt.studies.first_layout import first_layout
from jpalt.studies.folder import encoding
from jpalt.studies.folder.locks import locked
from jpalt.studies.folder.manifest import as_json, from_stamp
from jpalt.studies.folder.provenance import PARTS, is_described
from jpalt.studies.folder.store import CELLS, MANIFEST, NoManifestError, Store, create, find, runs_in, write
from jpalt.studies.run import growth
from jpalt.studies.sweep import Sweep
from jpalt.studies.tasks import chunk_file, piece_file

_SECONDS_FOR_ANOTHER_SHARD = 120


def inspect(path: Path, sweep: Sweep, extend: bool) -> Store | None:
    """The study that a run would find in a folder, if it may work there. Nothing is changed."""
    found, _ = _found(path, sweep)
    if found and found.hash != sweep.hash:
        lost = growth.what_is_lost(found, sweep)
        # A user's function that failed in its first batch leaves nothing to protect from the mended one.
        is_retry = growth.only_code_differs(found, sweep) and not found.has_results()
        if not (extend or is_retry):
            advice = "Choose another folder, or remove that one." if lost else "To grow it, add --extend (extend=True)."
            raise found.refusal(sweep.manifest, advice)
        if lost:
            raise InputError(
                f"The study in {path} cannot grow into this one: {lost}. It is left as it is. An extension may only "
                "add cells, methods, targets, levels and replicates; for any other change, choose another folder."
            )
    return found


def open_for(path: Path, sweep: Sweep) -> Store:
    """The folder of a study, once `inspect` has allowed it."""
    found, lost = _found(path, sweep)
    if found and lost:
        write(path / MANIFEST, as_json(found.manifest))
    elif found and found.hash != sweep.hash:
        # Shards that start together all ask for this. One does it, and the others find it done.
        with locked(path / ".lock-extend", patience=_SECONDS_FOR_ANOTHER_SHARD):
            if (found := inspect(path, sweep, extend=True)) and found.hash != sweep.hash:
                with locked(path / ".lock"):
                    growth.set_aside(found, sweep.manifest)
    return create(path, sweep.manifest)


def _found(path: Path, sweep: Sweep) -> tuple[Store | None, bool]:
    """What a folder holds, and whether its manifest has to be restored."""
    try:
        found = find(path)
    except NoManifestError as error:
        if (stamp := _stamp(path)) is None:
            if (path / MANIFEST).exists():
                raise InputError(
                    f"{path / MANIFEST} is damaged, and there are no results. Choose another folder."
                ) from None
            raise InputError(f"{path} holds other files than a study's. Choose a new or empty folder.") from None
        if (restored := _restored(path, stamp, sweep)) is None:
            raise InputError(f"{error} This specification is not the one that its results were run with.") from None
        return restored, True
    # The hash does not cover the layout, but the files bear witness to it.
    if (
        found
        and found.hash == sweep.hash
        and not found.has(CELLS)
        and (stamp := _stamp(path)) not in (None, found.stamp)
    ):
        restored = _restored(path, str(stamp), sweep)
        return (restored, True) if restored else (found, False)
    return found, False


def _stamp(path: Path) -> str | None:
    """That of the first sound file of results."""
    for file in itertools.chain(path.glob("chunks/*.parquet"), path.glob("replicates/*.parquet"), [path / CELLS]):
        if (table := encoding.read(file, None)) is not None:
            return encoding.label_of(table).partition("/")[0]
    return None


def _restored(path: Path, stamp: str, sweep: Sweep) -> Store | None:
    if (manifest := from_stamp(stamp, sweep.manifest, first_layout(sweep.grid))) is None:
        return None
    runs = [run for run in runs_in(path) if run.get("hash", sweep.hash) == sweep.hash and is_described(run)]
    manifest |= {part: run[part] for run in runs[:1] for part in PARTS}
    store = Store(path, manifest | {"specification": dict(sweep.stored)})
    # Replicates that have outlived their cell's summary were kept on request.
    for chunk in range(store.layout.chunks) if not store.retains else ():
        if (path / chunk_file(chunk)).exists() and (path / piece_file(store.layout.cells_of(chunk)[0], 0)).exists():
            store.keeps = store.specification["keep_replicates"] = True
            break
    return store
