"""Loss functions, and the estimate that minimises the posterior mean of each."""

from __future__ import annotations

import dataclasses
import math
import numbers
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from jpalt.backend import float64
from jpalt.base.arrays import ArrayT, NumberOrArray
from jpalt.base.errors import InputError, as_floats, require_type
from jpalt.base.numerics import namespace
from jpalt.base.tabular import unboxed
from jpalt.bayes.moments import Moments
from jpalt.bayes.notation import parse_form


@dataclass(frozen=True, repr=False)
class Loss:
    """A loss L(a, x) for the estimate a of a true value x. Call it as `loss(estimate, truth)`.

    For a loss of your own, subclass it and write `formula` and `minimiser`. Its constants are dataclass fields.

    Attributes:
        means: The most general kind of mean that the loss takes: "powers" of x and log x, "exponentials" of x and
            1 / x, or "any", which allows `Moments.expect`. The first two let a multiplier be integrated exactly.

    Example:
        >>> import jpalt as jp
        >>> isinstance(jp.Linex(0.5), jp.Loss), jp.SquaredError()([1.0, 4.0], truth=2.0).tolist()
        (True, [1.0, 4.0])
    """

    means: ClassVar[Literal["powers", "exponentials", "any"]] = "any"
    _may_be_zero: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_finite = isinstance(value, numbers.Real) and math.isfinite(value)
            if not is_finite or (value == 0 and not self._may_be_zero):
                rule = "a finite number"
                if not self._may_be_zero:
                    rule += " other than zero, where the loss vanishes"
                raise InputError(f"The {field.name} of {type(self).__name__} is {value!r}, but it must be {rule}.")
            object.__setattr__(self, field.name, float(value))

    def __repr__(self) -> str:
        constants = ", ".join(f"{value:.12g}" for value in dataclasses.astuple(self))
        return f"{type(self).__name__}({constants})"

    def __call__(self, estimate: ArrayLike, truth: ArrayLike) -> NumberOrArray:
        """The loss, element by element; NaN where it needs a positive truth and has none."""
        truth = as_floats("truth", truth)
        with np.errstate(all="ignore"), float64():
            loss = np.asarray(self.formula(as_floats("estimate", estimate), truth))
        return unboxed(np.where(truth > 0, loss, np.nan) if self.needs_positive else loss)

    @property
    def needs_positive(self) -> bool:
        """Whether the loss is defined only for a positive quantity."""
        return True

    @property
    def integral(self) -> str:
        """What must be finite for the estimate to exist, as a message names it."""
        return "a posterior mean that it needs"

    def grows_exponentially(self, range: str) -> bool:
        """Whether what it integrates outgrows every power, for a quantity of this range."""
        return False

    def formula(self, estimate: ArrayT, truth: ArrayT) -> ArrayT:
        """L(a, x), element by element. Write it with `jax.numpy`, so that `risk` can integrate it."""
        raise InputError(f"{type(self).__name__} has no formula. Give it the method formula(self, estimate, truth).")

    def minimiser(self, moments: Moments) -> np.ndarray:
        """The Bayes estimate of each sample, from posterior means such as `moments.expect(function)`."""
        raise InputError(f"{type(self).__name__} has no minimiser. Give it the method minimiser(self, moments).")

    def risk(self, moments: Moments, estimate: np.ndarray) -> np.ndarray:
        """The posterior mean of that estimate's loss; NaN where it diverges."""
        return moments.expect(_LossAt(self), estimate)


@dataclass(frozen=True)
class _LossAt:
    """A loss as a function of the truth. Equal losses give equal functions, which are compiled once."""

    loss: Loss

    def __call__(self, truth: ArrayT, estimate: ArrayT) -> ArrayT:
        return self.loss.formula(estimate, truth)


@dataclass(frozen=True, repr=False)
class SquaredError(Loss):
    """(a - x)^2. The estimate is the posterior mean, and its risk the posterior variance.

    Example:
        >>> SquaredError()(3.0, 1.0)
        4.0
    """

    means = "powers"

    @property
    def needs_positive(self) -> bool:
        return False

    @property
    def integral(self) -> str:
        return "E[x]"

    def minimiser(self, moments: Moments) -> np.ndarray:
        return moments.weighted_mean(0.0)

    def risk(self, moments: Moments, estimate: np.ndarray) -> np.ndarray:
        return moments.weighted_square(0.0, estimate)

    def formula(self, estimate: ArrayT, truth: ArrayT) -> ArrayT:
        return (estimate - truth) ** 2


@dataclass(frozen=True, repr=False)
class AlBayyati(Loss):
    """x^power (a - x)^2. The estimate is E[x^(power + 1)] / E[x^power]; a power of -2 is invariant squared error.

    Args:
        power: 0 gives squared error. Any other needs a positive quantity.

    Raises:
        InputError: Unless the power is a finite number.

    Example:
        >>> AlBayyati(2)(1.0, 3.0)
        36.0
    """

    power: float
    means = "powers"
    _may_be_zero = True

    @property
    def needs_positive(self) -> bool:
        return self.power != 0

    @property
    def integral(self) -> str:
        return f"E[x^{self.power + 1:g}] or E[x^{self.power:g}]"

    def minimiser(self, moments: Moments) -> np.ndarray:
        return moments.weighted_mean(self.power)

    def risk(self, moments: Moments, estimate: np.ndarray) -> np.ndarray:
        return moments.weighted_square(self.power, estimate)

    def formula(self, estimate: ArrayT, truth: ArrayT) -> ArrayT:
        return truth**self.power * (estimate - truth) ** 2


@dataclass(frozen=True, repr=False)
class Linex(Loss):
    """exp(c d) - c d - 1 with d = a - x and c the asymmetry. The estimate is -log E[exp(-c x)] / c.

    A positive asymmetry makes overestimates dearer than underestimates.

    Args:
        asymmetry: c, in the inverse of the quantity's unit.

    Raises:
        InputError: Unless the asymmetry is a finite number other than zero.

    Example:
        >>> round(Linex(1)(3.0, 2.0), 3), round(Linex(1)(1.0, 2.0), 3)
        (0.718, 0.368)
    """

    asymmetry: float
    means = "exponentials"

    @property
    def needs_positive(self) -> bool:
        return False

    @property
    def integral(self) -> str:
        return f"E[exp({-self.asymmetry:g} x)]"

    def grows_exponentially(self, range: str) -> bool:
        return range == "real" or (range == "positive" and self.asymmetry < 0)

    def minimiser(self, moments: Moments) -> np.ndarray:
        return -moments.log_exponential(-self.asymmetry) / self.asymmetry

    def risk(self, moments: Moments, estimate: np.ndarray) -> np.ndarray:
        return self.asymmetry * (moments.weighted_mean(0.0) - estimate)

    def formula(self, estimate: ArrayT, truth: ArrayT) -> ArrayT:
        return _linex(self.asymmetry * (estimate - truth))


@dataclass(frozen=True, repr=False)
class InvariantLinex(Loss):
    """LINEX in d = a / x - 1. The estimate is the root of E[exp(c a / x) / x] = exp(c) E[1 / x].

    Args:
        asymmetry: c. Above zero, the estimate often does not exist.

    Raises:
        InputError: Unless the asymmetry is a finite number other than zero.

    Example:
        >>> round(InvariantLinex(1)(4.0, 2.0), 3)
        0.718
    """

    asymmetry: float
    means = "exponentials"

    @property
    def integral(self) -> str:
        return "E[exp(c a / x) / x] or E[1 / x]" if self.asymmetry > 0 else "E[1 / x]"

    def grows_exponentially(self, range: str) -> bool:
        return self.asymmetry > 0

    def minimiser(self, moments: Moments) -> np.ndarray:
        return moments.inverse_exponential_root(self.asymmetry, -1.0, -moments.log_power(-1.0))

    def risk(self, moments: Moments, estimate: np.ndarray) -> np.ndarray:
        asymmetry = self.asymmetry
        curved = np.expm1(moments.log_inverse_exponential(asymmetry * estimate, 0.0) - asymmetry)
        return curved - asymmetry * (estimate * np.exp(moments.log_power(-1.0)) - 1)

    def formula(self, estimate: ArrayT, truth: ArrayT) -> ArrayT:
        return _linex(self.asymmetry * (estimate / truth - 1))


@dataclass(frozen=True, repr=False)
class GeneralEntropy(Loss):
    """(a / x)^d - d log(a / x) - 1 with d the power. The estimate is E[x^-d]^(-1 / d).

    Args:
        power: d. Above zero, it makes overestimates dearer than underestimates.

    Raises:
        InputError: Unless the power is a finite number other than zero.

    Example:
        >>> round(GeneralEntropy(1)(4.0, 2.0), 3)
        0.307
    """

    power: float
    means = "powers"

    @property
    def integral(self) -> str:
        return f"E[x^{-self.power:g}]"

    def minimiser(self, moments: Moments) -> np.ndarray:
        return np.exp(-moments.log_power(-self.power) / self.power)

    def risk(self, moments: Moments, estimate: np.ndarray) -> np.ndarray:
        return self.power * (moments.mean_log() - np.log(estimate))

    def formula(self, estimate: ArrayT, truth: ArrayT) -> ArrayT:
        return _linex(self.power * namespace(truth).log(estimate / truth))


_LOSSES = {each.__name__: each for each in (SquaredError, AlBayyati, Linex, InvariantLinex, GeneralEntropy)}


def parse_loss(text: str) -> Loss:
    """The loss that text names. `str(loss)` is the way back.

    Example:
        >>> parse_loss("linex(0.5)")
        Linex(0.5)
    """
    forms = {name: [field.name for field in dataclasses.fields(each)] for name, each in _LOSSES.items()}
    name, arguments = parse_form("loss", text, forms, "Linex(0.5)")
    return _LOSSES[name](**arguments)


def as_loss(loss: Loss | str) -> Loss:
    """A loss from itself or its text."""
    if isinstance(loss, str):
        return parse_loss(loss)
    require_type("loss", loss, Loss, "jp.SquaredError() or jp.Linex(0.5)")
    return loss


def _linex(exponent: ArrayT) -> ArrayT:
    xp = np if isinstance(exponent, np.floating) else namespace(exponent)
    return xp.where(exponent == np.inf, np.inf, xp.expm1(exponent) - exponent)
