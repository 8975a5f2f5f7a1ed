"""The objects that a release stores for later ones to open, and the questions that they must go on answering.

With that release installed, `python tests/releases/stored_objects.py FOLDER` writes them beside FOLDER/study.toml.
A release's folder is written once, and never again.
"""

import json
import pickle
import shutil
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jpalt as jp

TWO_LEVEL = {"rate": 1.0, "acceleration": 2.0}
UNDER_A_LAW = {"shape": 1.5, "scale": 20.0, "exponent": 2.0}
PRIORS = {"rate": "Gamma(2, 2)", "acceleration": "Gamma(2, 1)"}
SAVED_FITS = ("fit", "fit_of_a_batch", "fit_by_spacings", "fit_under_a_law", "fit_of_causes", "fit_of_a_formula")


def made():
    model = jp.Model(jp.Exponential)
    plan = jp.Plan.step_stress(jp.Scheme("4, 0*11"), change_time=0.4)
    data = jp.simulate(model, TWO_LEVEL, plan, seed=1)
    batch = jp.simulate(model, TWO_LEVEL, plan, replicates=3, seed=2)

    law = jp.InversePower(2)
    under_a_law = jp.Model(jp.Weibull, law=law)
    steps = jp.Stress([2, 4, 6], changes=[4, 6])
    stepped_plan = jp.Plan.of((jp.Scheme.complete(30), steps))
    stepped = jp.simulate(under_a_law, UNDER_A_LAW, stepped_plan, seed=3)

    plain = jp.Model(jp.Exponential, effect=None)
    causes = jp.CompetingRisks({"wear": plain, "shock": plain})
    inspected = jp.Data(
        [1, 1, 2, 2, 3, 3],
        failed=[3, 1, 2, 2, 1, 3],
        censored=[0, 0, 0, 0, 0, 8],
        since=[0, 0, 1, 1, 2, 2],
        cause=["wear", "shock"] * 3,
    )
    formula = jp.Model(jp.Lifetime.from_formula("Own", cdf="1 - exp(-rate * t ^ 2)"), effect="hazard")

    fit = jp.fit(model, data)
    return {
        "model": model,
        "model_under_a_law": under_a_law,
        "model_of_causes": causes,
        "model_of_a_formula": formula,
        "laws": [law, jp.Arrhenius(313.15), jp.LogLinear(1), jp.FreeFactors([2, 4, 6])],
        "plan": plan,
        "plan_with_steps": stepped_plan,
        "data": data,
        "data_with_steps": stepped,
        "data_inspected": inspected,
        "targets": [jp.Quantile(0.1, stress=4), jp.Reliability(5.0, stress=steps), jp.Hazard(2.0), jp.MeanLife()],
        "fit": fit,
        "fit_of_a_batch": jp.fit(model, batch),
        "fit_by_spacings": jp.fit(model, data, method="spacings"),
        "fit_under_a_law": jp.fit(under_a_law, stepped),
        "fit_of_causes": jp.fit(causes, inspected),
        "fit_of_a_formula": jp.fit(formula, data),
        "interval": fit.interval("acceleration"),
        "bootstrap": fit.bootstrap(200, seed=1),
        "table_of_a_profile": fit.profile("rate", points=9),
        "table_of_a_ranking": jp.compare(data, [jp.Exponential]),
        "table_of_survival": jp.kaplan_meier(data),
        "table_of_a_plan": jp.assess_plan(model, TWO_LEVEL, plan),
        "table_of_an_optimum": jp.optimal_change_time(model, TWO_LEVEL, plan.arms[0].scheme),
        "text": [
            jp.Scheme.binomial(20, 10, 0.2),
            jp.Scheme.timed(20, [1, 2], [2, 0], inspected=True),
            jp.Linex(0.5),
            jp.GeneralEntropy(2),
            jp.ReciprocalPrior(),
            jp.Incidence(1.0, "wear"),
        ],
        "test_of_fit": fit.goodness_of_fit(100),
        "test_of_acceleration": fit.acceleration_test(),
        "posterior_by_quadrature": jp.posterior(model, data, PRIORS),
        "posterior_of_a_batch": jp.posterior(model, batch, PRIORS),
        "posterior_by_nuts": jp.posterior(model, data, PRIORS, method="nuts", draws=400, warmup=300),
        "posterior_by_metropolis": jp.posterior(model, data, PRIORS, method="metropolis", draws=1000, warmup=500),
    }


def of_model(model):
    params = dict.fromkeys(model.parameters, 1.5)
    return {"text": [str(model), *model.parameters], "hazard": model.cumulative_hazard(params, np.array([0.5, 2.0]))}


def of_laws(laws):
    return {repr(law): law.factor(dict.fromkeys(law.parameters, 0.01), 4.0) for law in laws}


def of_data(data):
    return {"time": data.time, "failed": data.failed, "censored": data.censored, "changes": data.stress.changes}


def of_fit(fit):
    interval = fit.interval("B10")
    return {
        "status": np.atleast_1d(fit.status).astype(str),
        "estimates": list(fit.params.values()),
        "errors": list(fit.stderr.values()),
        "interval": [interval.lower, interval.upper],
        "time": fit.data.time,
    }


def of_posterior(posterior):
    interval = posterior.interval("acceleration")
    return {
        "mean": posterior.estimate("rate").value,
        "linex": posterior.estimate("acceleration", jp.Linex(0.5)).value,
        "interval": [interval.lower, interval.upper],
        "median": posterior.median("B10"),
    }


def of_draws(posterior):
    return of_posterior(posterior) | {"draws": posterior.draws["rate"][..., :3]}


def of_targets(targets):
    model = jp.Model(jp.Weibull, law=jp.InversePower(2))
    with jax.enable_x64(True):
        return {target.name: np.asarray(target.value(model, UNDER_A_LAW)) for target in targets}


QUESTIONS = {
    "model": of_model,
    "laws": of_laws,
    "plan": lambda plan: of_data(jp.simulate(jp.Model(jp.Exponential), TWO_LEVEL, plan, seed=1)),
    "plan_with_steps": lambda plan: of_data(
        jp.simulate(jp.Model(jp.Weibull, law=jp.InversePower(2)), UNDER_A_LAW, plan, seed=3)
    ),
    "data": of_data,
    "targets": of_targets,
    "fit": of_fit,
    "interval": lambda interval: {"bounds": [interval.lower, interval.upper]},
    "bootstrap": lambda bootstrap: {"lower": bootstrap.interval("rate").lower},
    "table_of_a_ranking": lambda table: {"numbers": table.to_frame().iloc[:, :8].select_dtypes("number").to_numpy()},
    "table": lambda table: {"numbers": table.to_frame().select_dtypes("number").to_numpy(float)},
    "text": lambda objects: {"text": list(map(repr, objects))},
    "test": lambda test: {"p_value": test.p_value},
    "posterior": of_posterior,
    "posterior_by_nuts": of_draws,
    "posterior_by_metropolis": of_draws,
}


def answers(name, stored):
    ask = QUESTIONS.get(name) or QUESTIONS[name.split("_")[0]]
    return {question: np.ravel(answer).tolist() for question, answer in ask(stored).items()}


def write_studies(folder):
    jp.run_study(folder / "study.toml", folder / "finished")
    half = shutil.copytree(folder / "finished", folder / "half-finished")
    # As a run that was killed leaves it: the last cell has no results, and there is no summary.
    last_chunk, last_cell = max(half.glob("chunks/*")), half.glob("replicates/0000001-*")
    for path in [*half.glob("summary.*"), last_chunk, *last_cell]:
        path.unlink()


def write(folder):
    (folder / "pickles").mkdir()
    (folder / "fits").mkdir()
    found = {}
    for name, each in made().items():
        # Asked first, so that the pickle holds whatever the object keeps of its answers.
        found[name] = answers(name, each)
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(each))
        if name in SAVED_FITS:
            each.save(folder / "fits" / f"{name}.json")
    (folder / "answers.json").write_text(json.dumps(found, indent=1) + "\n")
    write_studies(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jp.JpaltWarning)
    write(Path(sys.argv[1]))
