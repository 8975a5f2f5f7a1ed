"""`jpalt report`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError
from jpalt.cli import options
from jpalt.cli.fit import Method, stress_units
from jpalt.cli.reading import Source, reads_data
from jpalt.cli.scheme_options import SchemeOptions
from jpalt.cli.targets import targets_from

if TYPE_CHECKING:
    from jpalt.model.data import Data
    from jpalt.model.lifetime import Lifetime

# The defaults. A report on a study refuses any other value.
_LEVEL = 0.95
_RESAMPLES = 1000


@reads_data(folders=True)
def report(
    data: Data | None,
    context: typer.Context,
    source: Source,
    model_options: options.ModelOptions,
    scheme_options: SchemeOptions,
    out: Annotated[Path | None, typer.Option(help="The page to write. By default, NAME-report.html here.")] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    fixed: options.Fixed = None,
    target: options.Targets = None,
    method: Method = "mle",
    level: options.Level = _LEVEL,
    side: options.Side = "both",
    time_unit: Annotated[str | None, typer.Option(help="For labels, if the header does not give it.")] = None,
    rival: Annotated[
        list[str] | None, typer.Option(help="A lifetime to compare with; repeat it. Or all, or none.")
    ] = None,
    resamples: Annotated[int, typer.Option(help="For the test of fit, and for calibrated intervals.")] = _RESAMPLES,
    seed: options.Seed = 0,
) -> None:
    """Write one HTML page on a test or a study."""
    from jpalt.inference.fit import fit_quietly
    from jpalt.report.writing import writable, write_report

    stem = source.name if data is None else source.path and source.path.stem
    out = out.expanduser() if out else Path(f"{stem}-report.html" if stem else "report.html")
    if source.path and out.exists() and out.samefile(source.path):
        raise InputError(f"--out {out} is the input itself. Choose another name, such as report.html.")
    writable(out)
    if data is None:
        assert source.path
        given: dict[str, object] = {"fixed": fixed, "target": target, "rival": rival, "method": method != "mle"}
        given |= {"level": level != _LEVEL, "time-unit": time_unit}
        given |= {"resamples": resamples != _RESAMPLES, "seed": seed}
        given["side"] = side != "both"
        # The reader shares --group-size, and has refused it already.
        planning = [flag for flag in scheme_options.given() if flag != "--group-size"]
        for flag in (*model_options.given(), *planning, *(f"--{name}" for name in given if given[name])):
            raise InputError(f"{flag} is for a data file, but {source.path} is a folder. Leave it out.")
        print(write_report(source.path, out, title=title, command=_command(context)))
        return
    model = model_options.model(data)
    rivals = _rivals(rival, model_options)
    targets = targets_from(target, model, source)
    fit = fit_quietly(model, scheme_options.planned(data), options.values_from(fixed), method=method)
    written = write_report(
        fit,
        out,
        title=title or f"Life test report: {source.path.name if source.path else source.name}",
        notes=source.lines,
        time_unit=time_unit or source.time_unit,
        targets=targets,
        level=level,
        rivals=rivals,
        resamples=resamples,
        seed=seed,
        stress_unit=stress_units(source, model),
        stress_hint=source.stress_hint,
        side=side,
        command=_command(context),
    )
    print(written)
    if not fit.converged:
        raise typer.Exit(options.NO_ESTIMATE)


def _command(context: typer.Context) -> str:
    """The command as a shell would take it, with the options that were given."""
    words = ["jpalt", "report"]
    for parameter in context.command.params:
        origin = context.get_parameter_source(parameter.name or "")
        if origin is None or origin.name != "COMMANDLINE":
            continue
        given = context.params[parameter.name or ""]
        flag = [parameter.opts[0]] if parameter.param_type_name == "option" else []
        for value in given if isinstance(given, list | tuple) else [given]:
            words += flag if isinstance(value, bool) else [*flag, str(value)]
    return shlex.join(words)


def _rivals(names: list[str] | None, model_options: options.ModelOptions) -> list[Lifetime] | None:
    from jpalt.model.families import LIFETIMES

    groups = {"all": list(LIFETIMES.values()), "none": []}
    if not names:
        return None
    named = (groups[name.lower()] if name.lower() in groups else [model_options.lifetime_named(name)] for name in names)
    return [each for some in named for each in some]
