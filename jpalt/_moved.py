"""The names that release 0.3.0 gave to modules and classes which have since moved.

A pickle names the module of each class that it holds. Importing one of the old names gives a stand-in that looks each
attribute up in its present place. Nothing in the package uses the old names.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MODULES = {
    "jpalt.bayes.bijectors": "jpalt.bayes.density.coordinates",
    "jpalt.bayes.chains": "jpalt.bayes.engines.chains",
    "jpalt.bayes.defaults": "jpalt.bayes.priors.defaults",
    "jpalt.bayes.grid": "jpalt.bayes.integration.rule",
    "jpalt.bayes.laplace": "jpalt.bayes.density.laplace",
    "jpalt.bayes.marginals": "jpalt.bayes.integration.marginals",
    "jpalt.bayes.methods": "jpalt.bayes.api",
    "jpalt.bayes.metropolis": "jpalt.bayes.engines.metropolis",
    "jpalt.bayes.minimising": "jpalt.bayes.estimates",
    "jpalt.bayes.nodes": "jpalt.bayes.integration.nodes",
    "jpalt.bayes.noise": "jpalt.bayes.integration.conditional_laws",
    "jpalt.bayes.predictive": "jpalt.bayes.integration.predictive",
    "jpalt.bayes.pure": "jpalt.bayes.traceable",
    "jpalt.bayes.quadrature": "jpalt.bayes.engines.quadrature",
    "jpalt.bayes.roots": "jpalt.bayes.integration.roots",
    "jpalt.bayes.samples": "jpalt.bayes.batch",
    "jpalt.bayes.sampling": "jpalt.bayes.engines.mcmc",
    "jpalt.bayes.series": "jpalt.bayes.integration.cosine_series",
    "jpalt.bayes.summaries": "jpalt.bayes.quantiles",
    "jpalt.bayes.supports": "jpalt.bayes.priors.supports",
    "jpalt.bayes.tails": "jpalt.bayes.integration.divergence",
    "jpalt.bayes.tilts": "jpalt.bayes.integration.tilts",
    "jpalt.bayes.trapezoid": "jpalt.bayes.integration.error",
    "jpalt.bayes.verdicts": "jpalt.bayes.reasons",
    "jpalt.bayes.walks": "jpalt.bayes.integration.walks",
    "jpalt.design.allocation": "jpalt.design.optimal.allocation",
    "jpalt.design.averaging": "jpalt.design.search.averaging",
    "jpalt.design.change_time": "jpalt.design.optimal.change_time",
    "jpalt.design.duration": "jpalt.design.information.duration",
    "jpalt.design.evaluation": "jpalt.design.information.evaluation",
    "jpalt.design.information_chain": "jpalt.design.at_risk.failure_counts",
    "jpalt.design.integrals": "jpalt.design.information.integrals",
    "jpalt.design.levels": "jpalt.design.optimal.levels",
    "jpalt.design.line_search": "jpalt.design.search.line_search",
    "jpalt.design.optimum": "jpalt.design.search.optimum",
    "jpalt.design.process": "jpalt.design.at_risk.process",
    "jpalt.design.removals": "jpalt.design.optimal.removals",
    "jpalt.design.resizing": "jpalt.design.search.resizing",
    "jpalt.design.robust": "jpalt.design.optimal.robust",
    "jpalt.design.screening": "jpalt.design.search.screening",
    "jpalt.design.set_times": "jpalt.design.at_risk.set_times",
    "jpalt.design.settings": "jpalt.design.information.planning_values",
    "jpalt.design.several_changes": "jpalt.design.search.several_changes",
    "jpalt.design.sizing": "jpalt.design.optimal.sizing",
    "jpalt.design.stopping": "jpalt.design.at_risk.stopping",
    "jpalt.inference.spacings": "jpalt.likelihood.estimators.spacings",
    "jpalt.io.arrow": "jpalt.io.formats.arrow",
    "jpalt.io.assigning": "jpalt.io.columns.assigning",
    "jpalt.io.atomic": "jpalt.base.atomic",
    "jpalt.io.choices": "jpalt.io.options",
    "jpalt.io.frames": "jpalt.io.formats.frames",
    "jpalt.io.grid": "jpalt.io.cells.table",
    "jpalt.io.headers": "jpalt.io.cells.headers",
    "jpalt.io.levels": "jpalt.io.stress.levels",
    "jpalt.io.numerals": "jpalt.io.cells.numerals",
    "jpalt.io.outcomes": "jpalt.io.columns.outcomes",
    "jpalt.io.records": "jpalt.io.formats.records",
    "jpalt.io.roles": "jpalt.io.columns.roles",
    "jpalt.io.sources": "jpalt.io.formats.sources",
    "jpalt.io.spare": "jpalt.io.checks.unused_columns",
    "jpalt.io.status": "jpalt.io.columns.status",
    "jpalt.io.steps": "jpalt.io.stress.steps",
    "jpalt.io.text": "jpalt.io.formats.text",
    "jpalt.io.time_columns": "jpalt.io.columns.time_columns",
    "jpalt.io.units": "jpalt.io.stress.units",
    "jpalt.io.workbook": "jpalt.io.formats.workbook",
    "jpalt.likelihood.constrained": "jpalt.likelihood.profile",
    "jpalt.likelihood.doubt": "jpalt.likelihood.search.triggers",
    "jpalt.likelihood.lbfgs": "jpalt.likelihood.search.lbfgs",
    "jpalt.likelihood.peaks": "jpalt.likelihood.search.multistart",
    "jpalt.likelihood.survey": "jpalt.likelihood.starting_values",
    "jpalt.model.columns": "jpalt.model.data.validation",
    "jpalt.model.evident": "jpalt.model.plan.from_data",
    "jpalt.model.inverting": "jpalt.model.lifetime.inverse",
    "jpalt.model.observing": "jpalt.model.plan.observing",
    "jpalt.model.patterns": "jpalt.model.scheme.removal_patterns",
    "jpalt.model.probing": "jpalt.model.lifetime.validation",
    "jpalt.model.scheme_keys": "jpalt.model.scheme.keywords",
    "jpalt.model.starting": "jpalt.model.lifetime.starting_values",
    "jpalt.model.suitability": "jpalt.model.data.suitability",
    "jpalt.model.target_forms": "jpalt.model.targets.parsing",
    "jpalt.model.traits": "jpalt.model.lifetime.traits",
    "jpalt.studies.background": "jpalt.studies.run.background",
    "jpalt.studies.cluster": "jpalt.studies.run.cluster",
    "jpalt.studies.draws": "jpalt.studies.spec.true_values",
    "jpalt.studies.encoding": "jpalt.studies.folder.encoding",
    "jpalt.studies.fields": "jpalt.studies.spec.fields",
    "jpalt.studies.forecast": "jpalt.studies.run.forecast",
    "jpalt.studies.grid": "jpalt.studies.spec.grid",
    "jpalt.studies.growth": "jpalt.studies.run.growth",
    "jpalt.studies.idle": "jpalt.studies.spec.unused_keys",
    "jpalt.studies.locks": "jpalt.studies.folder.locks",
    "jpalt.studies.manifest": "jpalt.studies.folder.manifest",
    "jpalt.studies.merging": "jpalt.studies.run.merging",
    "jpalt.studies.models": "jpalt.studies.spec.models",
    "jpalt.studies.opening": "jpalt.studies.run.opening",
    "jpalt.studies.plans": "jpalt.studies.spec.plans",
    "jpalt.studies.prediction": "jpalt.studies.methods.prediction",
    "jpalt.studies.progress": "jpalt.studies.run.progress",
    "jpalt.studies.record": "jpalt.studies.summary.record",
    "jpalt.studies.runner": "jpalt.studies.run.runner",
    "jpalt.studies.schemes": "jpalt.studies.spec.schemes",
    "jpalt.studies.specification": "jpalt.studies.spec.specification",
    "jpalt.studies.store": "jpalt.studies.folder.store",
    "jpalt.studies.summaries": "jpalt.studies.summary.summaries",
    "jpalt.studies.tables.markup": "jpalt.base.typesetting.markup",
    "jpalt.studies.tables.sheet": "jpalt.base.typesetting.sheet",
    "jpalt.studies.tables.typesetting": "jpalt.base.typesetting.latex",
    "jpalt.studies.tails": "jpalt.studies.summary.heavy_tails",
}

# Classes that were renamed, or did not move with their module: (old module, old name) to (module, name).
CLASSES: dict[tuple[str, str], tuple[str, str]] = {
    ("jpalt.bayes.chains", "Settings"): ("jpalt.bayes.engines.draws", "Settings"),
    ("jpalt.bayes.sampling", "Diagnostics"): ("jpalt.bayes.engines.draws", "Diagnostics"),
    ("jpalt.bayes.tails", "Survey"): ("jpalt.bayes.stored", "Discarded"),
    ("jpalt.design.evaluation", "Yield"): ("jpalt.design.information.evaluation", "Outcome"),
    ("jpalt.model.lifetime", "_checked"): ("jpalt.model.lifetime.lifetime", "checked_family"),
}


def find(module: str, name: str) -> Any:
    """What release 0.3.0 called `name` in `module`. A module that has lost a class can use this as `__getattr__`."""
    if (module, name) in CLASSES:
        module, name = CLASSES[module, name]
    elif module in MODULES and not name.startswith("__"):
        module = MODULES[module]
    else:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(module), name)


class _OldModules(MetaPathFinder, Loader):
    """Python asks this finder last, so it only sees names that no file has."""

    def find_spec(self, fullname: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if fullname in MODULES or any(module == fullname for module, _ in CLASSES):
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: find(module.__name__, name)


def install() -> None:
    sys.meta_path.append(_OldModules())
