"""`jpalt report`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError
from jpalt.cli import options
from jpalt.cli.reading import Source, reads_data

if TYPE_CHECKING:
    from jpalt.model.data import Data
    from jpalt.model.lifetime import Lifetime


@reads_data(folders=True)
def report(
    data: Data | None,
    source: Source,
    out: Annotated[Path | None, typer.Option(help="The page to write. By default, NAME-report.html here.")] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    lifetime: options.LifetimeName = "weibull",
    effect: options.Effect = None,
    fixed: options.Fixed = None,
    target: options.Targets = None,
    level: options.Level = 0.95,
    time_unit: Annotated[str | None, typer.Option(help="For labels, if the header does not give it.")] = None,
    rival: Annotated[
        list[str] | None, typer.Option(help="A lifetime to compare with; repeat it. Or all, or none.")
    ] = None,
    resamples: Annotated[int, typer.Option(help="For the test of fit.")] = 1000,
    seed: options.Seed = 0,
) -> None:
    """Write one HTML page on a test or a study."""
    from jpalt.inference.fit import fit_quietly
    from jpalt.report.writing import writable, write_report

    stem = source.name if data is None else source.path and source.path.stem
    out = out or Path(f"{stem}-report.html" if stem else "report.html")
    if source.path and out.exists() and out.samefile(source.path):
        raise InputError(f"--out {out} is the input itself. Choose another name, such as report.html.")
    writable(out)
    if data is None:
        assert source.path
        given: dict[str, object] = {
            "lifetime": lifetime != "weibull",
            "effect": effect,
            "fixed": fixed,
            "target": target,
            "rival": rival,
        }
        given |= {"level": level != 0.95, "time-unit": time_unit, "resamples": resamples != 1000, "seed": seed}
        for name in filter(given.get, given):
            raise InputError(f"--{name} is for a data file, but {source.path} is a folder. Leave it out.")
        print(write_report(source.path, out, title=title))
        return
    rivals = _rivals(rival)
    fit = fit_quietly(options.model_from(lifetime, effect, data.is_stressed), data, options.values_from(fixed))
    written = write_report(
        fit,
        out,
        title=title or f"Life test report: {source.path.name if source.path else source.name}",
        notes=source.lines,
        time_unit=time_unit or source.time_unit,
        targets=target or (),
        level=level,
        rivals=rivals,
        resamples=resamples,
        seed=seed,
    )
    print(written)
    if not fit.converged:
        raise typer.Exit(options.NO_ESTIMATE)


def _rivals(names: list[str] | None) -> list[Lifetime] | None:
    from jpalt.model.families import LIFETIMES, lifetime_named

    groups = {"all": list(LIFETIMES.values()), "none": []}
    if not names:
        return None
    return [
        each for name in names for each in (groups[name.lower()] if name.lower() in groups else [lifetime_named(name)])
    ]
