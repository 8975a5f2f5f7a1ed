"""Works out every answer in fits.json from its sample, without JAX or jpalt: `python tests/references/fits.py`.

A maximum is the root of the score at 50 digits, found from the stored one.
"""

import json
from pathlib import Path

import mpmath as mp
import numpy as np
from scipy import optimize

mp.mp.dps = 50
Z = mp.sqrt(2) * mp.erfinv("0.95")
CUMULATIVE_HAZARDS = {
    "Exponential": lambda t, rate: rate * t,
    "Weibull": lambda t, shape, scale: (t / scale) ** shape,
    "GIED": lambda t, shape, scale: -shape * mp.log1p(-mp.exp(-scale / t)),
    "BurrXII": lambda t, shape, power: shape * mp.log1p(t**power),
    "Gompertz": lambda t, shape, rate: rate * mp.expm1(shape * t) / shape,
    "LogNormal": lambda t, mu, sigma: -mp.log(mp.ncdf((mu - mp.log(t)) / sigma)),
    "LogLogistic": lambda t, shape, scale: mp.log1p((t / scale) ** shape),
}


def at_use(case, params, time):
    """H and h at use conditions."""

    def cumulative(t):
        return CUMULATIVE_HAZARDS[case["lifetime"]](t, **{k: v for k, v in params.items() if k != "acceleration"})

    return cumulative(time), mp.diff(cumulative, time)


def log_likelihood(case, params):
    total = 0
    for time, failed, censored, change in ([mp.mpf(each) for each in row] for row in case["rows"]):
        factor = params["acceleration"] if time > change else 1
        age = change + factor * (time - change) if time > change and case["effect"] == "time" else time
        cumulative, hazard = at_use(case, params, age)
        if time > change and case["effect"] == "hazard":
            before = at_use(case, params, change)[0] if change else 0
            cumulative = before + factor * (cumulative - before)
        total += failed * mp.log(factor * hazard) - (failed + censored) * cumulative
    return total


def derivative(function, params, *names):
    orders = [names.count(name) for name in params]
    return mp.diff(lambda *values: function(dict(zip(params, values, strict=True))), list(params.values()), orders)


def maximum(function, start):
    """By Newton's method. Returns the point and the inverse of minus the Hessian."""
    params = {name: mp.mpf(value) for name, value in start.items()}
    for _ in range(20):
        covariance = -(mp.matrix([[derivative(function, params, a, b) for b in params] for a in params]) ** -1)
        step = covariance * mp.matrix([derivative(function, params, name) for name in params])
        if all(abs(step[i]) < 1e-20 * abs(value) for i, value in enumerate(params.values())):
            return params, covariance
        params = {name: value + step[i] for i, (name, value) in enumerate(params.items())}
    raise ArithmeticError("no maximum")


def fit(case):
    params, covariance = maximum(lambda params: log_likelihood(case, params), case["params"])
    case["params"], case["loglik"] = params, log_likelihood(case, params)
    case["stderr"] = {name: mp.sqrt(covariance[i, i]) for i, name in enumerate(params)}
    for target in case.get("targets", []):

        def value(params, target=target):
            cumulative, hazard = at_use(case, params, mp.mpf(target["at"]))
            return hazard if target["kind"] == "Hazard" else mp.exp(-cumulative)

        slope = mp.matrix([derivative(value, params, name) for name in params])
        target["wald"] = [value(params) + side * Z * mp.sqrt((slope.T * covariance * slope)[0]) for side in (-1, 1)]


def profile(case):
    """Of a Weibull under the time effect, in float64."""
    time, failed, censored, change = np.array(case["rows"], float).T

    def minus_log_likelihood(logs):
        shape, scale, factor = np.exp(logs)
        age = np.minimum(time, change) + factor * np.maximum(time - change, 0)
        cumulative = (age / scale) ** shape
        return (failed + censored) @ cumulative - failed @ np.log(shape * cumulative / age * factor ** (time > change))

    top = least(minus_log_likelihood, np.log([1, time.max(), 2]))
    for k, name in enumerate(("shape", "scale", "acceleration")):

        def excess(held, k=k):
            rest = least(lambda logs: minus_log_likelihood(np.insert(logs, k, held)), np.delete(top.x, k))
            return 2 * (rest.fun - top.fun) - float(Z) ** 2

        case["bounds"][name] = [np.exp(optimize.brentq(excess, top.x[k], top.x[k] + 2 * side)) for side in (-1, 1)]


def highest_peaks(case):
    """Of GIED samples, from the best point of a dense grid. None where the likelihood is highest at an edge."""
    leaving, change = np.array(case["removals"]) + 1, case["change_time"]
    grid = np.stack(np.meshgrid(np.linspace(-4, 6, 400), np.linspace(-8, 12, 400)))

    for sample in case["samples"]:

        def minus_log_likelihood(logs, time=np.array(sample["times"])):  # noqa: B008
            scale, factor = np.exp(logs)[..., None]
            age = np.minimum(time, change) + factor * np.maximum(time - change, 0)
            log_survival = np.log1p(-np.exp(-scale / age))
            shape = -len(time) / (log_survival @ leaving)[..., None]
            value = (np.log(shape * scale / age**2 * factor ** (time > change)) - scale / age - log_survival - 1).sum(
                -1
            )
            return np.where(shape[..., 0] < 1e100, -value, np.inf)

        with np.errstate(all="ignore"):
            top = least(minus_log_likelihood, grid.reshape(2, -1)[:, np.nanargmin(minus_log_likelihood(grid))])
            around = top.x[:, None] + 0.05 * np.array([[1, -1, 0, 0, 1, -1], [0, 0, 1, -1, 1, -1]])
            rise = minus_log_likelihood(around) - top.fun
        sample["loglik"] = -top.fun if np.all((rise > 1e-7) & (rise < np.inf)) else None


def least(function, start):
    return optimize.minimize(function, start, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})


if __name__ == "__main__":
    path = Path(__file__).with_suffix(".json")
    cases = json.loads(path.read_text())
    for kind, work_out in ("fit", fit), ("profile", profile), ("hard", highest_peaks):
        for case in cases[kind]:
            work_out(case)
    lines = (",\n".join(json.dumps(case, default=float, separators=",:") for case in each) for each in cases.values())
    path.write_text("{" + ",\n".join(f'"{kind}": [\n{each}]' for kind, each in zip(cases, lines, strict=True)) + "}\n")
