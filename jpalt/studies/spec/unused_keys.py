"""Refuses settings that would have no effect, since their writer expects one, or that cannot go together."""

from __future__ import annotations

from collections.abc import Iterator

from jpalt.design.information.planning_values import free_parameters
from jpalt.studies.spec.fields import SpecificationError, at
from jpalt.studies.spec.grid import Grid
from jpalt.studies.spec.plans import Optimal, changes_in
from jpalt.studies.spec.schemes import OPTIONS, arms_of, is_set
from jpalt.studies.spec.stresses import listed


def check_use(grid: Grid, uses_priors: bool) -> None:
    """`uses_priors` is whether any of the study's methods does."""
    for key, why in (*_unused_in_plan(grid), *_unused_in_model(grid), *_unused_in_analysis(grid, uses_priors)):
        raise SpecificationError(f"{key}: {why}")
    plan = grid.document["plan"]
    for model in dict.fromkeys(block.model for block in grid.blocks):
        with at("plan.known"):
            free_parameters(model, [name for name in plan.get("known", []) if name in model.parameters])
        with at("plan.planning"):
            planning = plan.get("planning", {})
            model.checked({name: planning[name] for name in model.parameters if name in planning}, complete=False)


def _unused_in_plan(grid: Grid) -> Iterator[tuple[str, str]]:
    plan = grid.document["plan"]
    loadings = [each for block in grid.blocks for each in block.loadings]
    if "sizes" in plan and not any(block.units_and_failures for block in grid.blocks):
        yield "plan.sizes", 'no scheme is written in n and m. Write, say, { removals = "n-m, 0*(m-1)" }.'
    if not any(isinstance(each.changes, Optimal) for each in loadings):
        for key in (key for key in ("criterion", "planning", "known", "max_empty_chance") if key in plan):
            yield f"plan.{key}", 'it applies only where change_time is "optimal".'
    if "levels" in plan and not any(each.levels and each.kind != "ramp" for each in loadings):
        yield "plan.levels", 'they need a law, such as law = "InversePower(2)" under [model], and arms without levels.'
    for key in (key for key in ("rates", "start_level") if key in plan):
        if not any(each.kind == "ramp" for each in loadings):
            yield f"plan.{key}", 'it applies only where stress is "ramp".'
    counts = {max(len(each.levels) - 1, 1) for each in loadings if each.changes}
    for key, changes in changes_in(plan):
        if not counts:
            yield f"plan.{key}", "no test in this study has step stress. Remove the key."
        if not isinstance(changes, str) and len(changes) not in counts:
            steps = len(changes) + 1
            yield f"plan.{key}", f"no test has {steps} steps, for [{listed(changes)}]. See plan.change_times."
    for key in (key for key in OPTIONS if key in plan):
        if all(is_set(arm, key) for entry in grid.document["schemes"].values() for arm in arms_of(entry)):
            yield f"plan.{key}", "every scheme states its own. Remove it here, or from the schemes."


def _unused_in_model(grid: Grid) -> Iterator[tuple[str, str]]:
    document = grid.document
    models = {model for block in grid.blocks for model in (block.model, block.fitted)}
    parts = [part for model in models for part, _ in model.components]
    used = {part.lifetime.name for part in parts}
    for name in (name for name in document.get("lifetimes", {}) if name not in used):
        yield f"lifetimes.{name}", f'nothing uses it. Write lifetime = "{name}" under [model] or [fit].'
    if set(document["model"].get("law", ())) - {"none"} and not any(part.law and part.has_levels for part in parts):
        yield "model.law", 'it needs an effect to act through. Write effect = "time" or "hazard".'
    if "causes" not in document:
        if "shared" in document["model"]:
            yield "model.shared", "only causes can share parameters. Add a table [causes.NAME] for each."
        if any(masking for block in grid.blocks for masking in block.maskings):
            yield "plan.masking", "only causes can be masked. Add a table [causes.NAME] for each."


def _unused_in_analysis(grid: Grid, uses_priors: bool) -> Iterator[tuple[str, str]]:
    document = grid.document
    drawn = any("prior" in each for own in (document["params"], *document["sets"].values()) for each in own.values())
    if document["priors"] and not (drawn or uses_priors):
        yield "priors", 'nothing uses them. Add a [bayes] table, or give a parameter the value "prior".'
    if document["condition"] != "none" and any(block.loadings[0].kind == "none" for block in grid.blocks):
        yield "condition", "a test without acceleration has only one phase."
