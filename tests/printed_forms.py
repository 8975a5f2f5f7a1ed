"""Distribution functions as papers print them, and their values in arithmetic with hundreds of digits."""

import operator

import mpmath as mp

from jpalt.model.formula.parsing import parse

# name: (distribution function, values in order of appearance, other arguments)
PRINTED = {
    "Weibull with a rate": ("1 - e ^ (-rate * t ^ shape)", (0.3, 1.7), {}),
    "modified Weibull": ("1 - exp(-a * t ^ b * exp(c * t))", (0.3, 0.7, 0.2), {}),
    "flexible Weibull": ("1 - exp(-exp(a * t - b / t))", (0.3, 1.7), {}),
    "Gompertz": ("1 - exp(-rate / shape * (exp(shape * t) - 1))", (0.4, 0.6), {"real": ["shape"]}),
    "Gompertz-Makeham": ("1 - exp(-c * t - a / b * (exp(b * t) - 1))", (0.2, 0.4, 0.6), {}),
    "Lindley": ("1 - (1 + theta + theta * t) / (1 + theta) * exp(-theta * t)", (0.8,), {}),
    "power Lindley": ("1 - (1 + b * t ^ a / (b + 1)) * exp(-b * t ^ a)", (0.8, 1.9), {}),
    "inverse Lindley": ("(1 + theta / ((1 + theta) * t)) * exp(-theta / t)", (1.3,), {}),
    "xgamma": ("1 - (1 + a + a * t + a ^ 2 * t ^ 2 / 2) / (1 + a) * exp(-a * t)", (0.8,), {}),
    "Erlang 2": ("1 - (1 + rate * t) * exp(-rate * t)", (0.8,), {}),
    "Erlang 3": ("1 - exp(-a * t) - a * t * exp(-a * t) - (a * t) ^ 2 / 2 * exp(-a * t)", (0.8,), {}),
    "Bilal": ("1 - exp(-2 * t / theta) * (3 - 2 * exp(-t / theta))", (1.3,), {}),
    "log-logistic": ("t ^ b / (a ^ b + t ^ b)", (2.2, 1.7), {}),
    "Burr III": ("(1 + t ^ -c) ^ -k", (2.2, 0.7), {}),
    "inverse Lomax": ("t ^ a / (b + t) ^ a", (2.2, 0.7), {}),
    "inverted Kumaraswamy": ("[1 - (1 + t) ^ -a] ^ b", (2.2, 0.7), {}),
    "half-logistic": ("(exp(t / s) - 1) / (exp(t / s) + 1)", (1.3,), {}),
    "exponentiated half-logistic": ("((1 - exp(-r * t)) / (1 + exp(-r * t))) ^ a", (1.3, 2.4), {}),
    "hyperbolic tangent": ("tanh(a * t ^ b)", (1.3, 0.8), {}),
    "Marshall-Olkin": ("(1 - exp(-r * t)) / (1 - (1 - a) * exp(-r * t))", (0.7, 2.5), {}),
    "transmuted": ("(1 + c) * (1 - exp(-r * t)) - c * (1 - exp(-r * t)) ^ 2", (-0.4, 0.7), {"real": ["c"]}),
    "alpha power": ("(alpha ^ (1 - exp(-lambda * t)) - 1) / (alpha - 1)", (2.5, 0.7), {}),
    "Poisson exponential": ("(exp(-a * exp(-r * t)) - exp(-a)) / (1 - exp(-a))", (2.5, 0.7), {}),
    "logarithmic": ("1 - log(1 - (1 - p) * exp(-b * t)) / log(p)", (0.3, 0.7), {}),
    "Kumaraswamy Weibull": ("1 - (1 - (1 - exp(-(r * t) ^ c)) ^ a) ^ b", (0.7, 1.4, 2.3, 0.6), {}),
    "odd log-logistic": ("(1 - exp(-r * t)) ^ a / ((1 - exp(-r * t)) ^ a + exp(-r * t) ^ a)", (0.7, 2.3), {}),
    "mixture": ("p * (1 - exp(-a * t)) + (1 - p) * (1 - exp(-b * t))", (0.3, 2.0, 0.5), {}),
    "sine": ("sin(pi / 2 * (1 - exp(-r * t)))", (0.7,), {}),
    "half-Cauchy": ("2 / pi * atan(t / s)", (1.3,), {}),
    "half-normal": ("2 * Phi((t / s) ^ a) - 1", (1.3, 0.8), {}),
    "Levy": ("erfc(sqrt(c / (2 * t)))", (1.3,), {}),
    "lognormal": ("Phi((ln(t) - mu) / sigma)", (-0.4, 0.7), {"real": ["mu"]}),
    "Birnbaum-Saunders": ("Phi((sqrt(t / b) - sqrt(b / t)) / a)", (1.3, 0.6), {}),
    "generalised gamma": ("gammainc(k, (t / s) ^ p)", (2.0, 1.3, 0.8), {}),
    "inverse gamma": ("gammaincc(a, b / t)", (2.4, 1.3), {}),
    "arcsine exponential": ("2 / pi * asin(sqrt(1 - exp(-r * t)))", (0.7,), {}),
    "arcsine Weibull": ("2 / pi * arcsin(1 - exp(-r * t ^ b))", (0.7, 1.4), {}),
    "hyperbolic secant": ("1 - sech(t / s) ^ a", (1.3, 0.8), {}),
    "beta exponential": ("betainc(a, b, 1 - exp(-r * t))", (2.4, 0.7, 1.3), {}),
    "beta prime": ("1 - betainc(b, a, s / (s + t))", (2.0, 3.0, 1.3), {}),
    "Topp-Leone": ("(2 * t - t ^ 2) ^ b", (0.7,), {"support": (0, 1)}),
    "unit Gompertz": ("exp(-a * (t ^ -b - 1))", (0.7, 1.4), {"support": (0, 1)}),
    "Pareto": ("1 - (2 / t) ^ a", (1.7,), {"support": (2, "inf")}),
}

_MEANINGS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow},
    "negative": operator.neg,
    "Phi": mp.ncdf,
    "betainc": lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
    "gammainc": lambda a, x: mp.gammainc(a, 0, x, regularized=True),
    "gammaincc": lambda a, x: mp.gammainc(a, x, mp.inf, regularized=True),
}


def _value(tree, known, largest=mp.inf):
    if not tree.branches:
        return mp.mpf(known[tree.text] if tree.kind == "name" else tree.text)
    name = tree.text or tree.kind
    value = (_MEANINGS.get(name) or getattr(mp, name))(*(_value(each, known, largest) for each in tree.branches))
    if not (isinstance(value, mp.mpf) and 1 / largest < abs(value) < largest):
        raise ArithmeticError(f"{name} gives {value}")
    return value


def exact_value(text, **known):
    """The value of a formula, or None unless every step of it is real, and neither huge nor tiny."""
    try:
        return _value(parse(text), dict(known, e=mp.e), largest=1e6)
    except (ArithmeticError, ValueError):
        return None


def exact_cumulative_hazard(cdf, names):
    """H(t, *values) from the formula just as it stands, at mpmath's working precision."""
    tree = parse(cdf)
    return lambda t, *values: -mp.log(1 - _value(tree, dict(zip(names, values, strict=True), t=t, e=mp.e, pi=mp.pi)))
