"""`jpalt compare`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from jpalt.base.errors import InputError
from jpalt.cli import options
from jpalt.cli.reading import Source, reads_data

if TYPE_CHECKING:
    from jpalt.model.data import Data
    from jpalt.model.laws import Law


@reads_data
def compare(
    data: Data,
    source: Source,
    model_options: options.ModelOptions,
    other_law: Annotated[
        list[str] | None, typer.Option(metavar="[STRESS=]NAME", help="A law to try besides --law; repeat it.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Rank lifetimes, effects and laws on one test by AIC. By default, the usual lifetimes and both effects."""
    from jpalt.inference.compare import compare as rank

    law = model_options.law_for(data)
    if other_law and law is None:
        raise InputError("--other-law is for a test with levels of stress. Give --law and --use as well.")
    if model_options.varying or model_options.copula:
        given = "--varying" if model_options.varying else "--copula"
        raise InputError(f"A comparison does not take {given}. Fit that model alone, and compare its AIC.")
    laws = None if law is None else [law]
    for text in other_law or []:
        assert law and laws
        laws.append(model_options.with_other_law(text, data) if law.stresses else _like(law, text, data))
    lifetimes = model_options.lifetimes()
    effects = model_options.effects()
    ranking = rank(data, lifetimes, effects, laws=laws, shared=model_options.shared_names())
    print(ranking.to_json() if as_json else ranking)
    if source.stress_hint and not as_json:
        print(f"No stress was given. {source.stress_hint}")
    if ranking.best is None:
        raise typer.Exit(options.NO_ESTIMATE)


def _like(law: Law, name: str, data: Data) -> Law:
    """Another law on the same levels. Free factors cannot reach a use level that was not tested."""
    from jpalt.model.laws import SlopeLaw, law_named

    kind = law_named(name)
    levels = data.stress.distinct_levels().tolist()
    if kind.kelvin and not law.kelvin:
        raise InputError(
            f"{kind.__name__} needs the levels in kelvin. Give it as --law, and the others as --other-law."
        )
    use = law.use if issubclass(kind, SlopeLaw) and law.use is not None else levels[0]
    return kind.for_test(use, levels)
