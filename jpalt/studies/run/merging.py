"""Gathers the folders of shards."""

from __future__ import annotations

import warnings

from jpalt.base.errors import InputError, JpaltWarning
from jpalt.studies.folder.provenance import mixture_in
from jpalt.studies.folder.store import CELLS, PathLike, Store, as_path, create, write
from jpalt.studies.run.growth import discard_earlier
from jpalt.studies.study import Study


def merge_study(*folders: PathLike, out: PathLike | None = None) -> Study:
    """Gather the shards of a study and write its summary.

    Args:
        folders: The one folder that all shards wrote to, or the folder of each.
        out: Where to gather them. By default the first folder; no other is changed.

    Returns:
        The finished study.

    Raises:
        InputError: If the folders hold different studies, or shards are missing, which it names.

    Warns:
        JpaltWarning: If the shards ran on different releases or processors. The study's cautions then say so too.

    Example:
        >>> import tempfile, jpalt as jp
        >>> model = {"model": {"lifetime": "Exponential", "effect": "none"}, "params": {"rate": 1}}
        >>> specification = {"replicates": 50, **model, "schemes": {"complete": {"units": 8}}}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     shards = [jp.run_study(specification, folder, shard=(number, 2)) for number in (1, 2)]
        ...     jp.merge_study(folder).summary.replicates.tolist()
        [50, 50]
    """
    if not folders:
        raise InputError("No folder was given. Give the --out folder of each shard.")
    sources = [Store(each) for each in folders]
    for source in sources:
        if source.hash != sources[0].hash:
            raise source.refusal(sources[0].manifest, "Merge only the shards of one study.")
    target = create(as_path(folders[0] if out is None else out), sources[0].manifest)
    for source in sources:
        if source.stamp != target.stamp:
            raise InputError(
                f"{source.path} was cut into other tasks than {target.path}, by another release. Merge the folders "
                "of one release, and run the missing shards, or the whole study, on the merged folder."
            )
    with target.claimed(merging=True):
        for source in sources:
            if not source.path.samefile(target.path):
                _gather(source, target)
        if missing := target.missing(range(target.layout.tasks)):
            raise target.unfinished(missing)
        target.finish()
        discard_earlier(target)
    if mixture := mixture_in(target.runs(), target.hash):
        warnings.warn(mixture, JpaltWarning, stacklevel=2)
    return Study(target)


def _gather(source: Store, target: Store) -> None:
    wanted = ["chunks/[!.]*.parquet", "runs/[!.]*.json"]
    if target.retains or target.layout.pieces > 1:
        wanted.append("replicates/[!.]*.parquet")
    for path in [source.path / CELLS, *(path for pattern in wanted for path in source.path.glob(pattern))]:
        name = path.relative_to(source.path).as_posix()
        if path.suffix == ".json" or (not target.has(name) and source.has(name)):
            write(target.path / name, path.read_bytes())
