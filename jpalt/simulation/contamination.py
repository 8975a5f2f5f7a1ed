"""Lives with outliers: each unit comes, with some chance, from the same model with other values of its parameters.

Units are independent, and are removed without regard to their kind. So a test of them is a test of the mixture,
S = (1 - share) S_clean + share S_outlier, and every scheme's sampler draws from it unchanged.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jpalt.base.arrays import Array, Numeric
from jpalt.model.base import LifeModel
from jpalt.model.causes import log_of_sum
from jpalt.model.lifetime.inverse import invert
from jpalt.model.parameters import Params
from jpalt.model.stress import Stress

# No parameter's name has a colon.
_SHARE = "outlier:share of the units"
_OUTLIER = "outlier:"
# Beyond this difference of cumulative hazards, one kind of unit has died out as far as float64 can tell.
_EXTINCT = 700.0


@dataclass(frozen=True)
class Contaminated(LifeModel):
    """The mixture, with just what a sampler asks of a model. It takes its parameters from `values`."""

    clean: LifeModel

    @property
    def causes(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.clean.causes

    def values(self, clean: Params, replaced: Params, share: float) -> dict[str, np.ndarray]:
        """The parameters of the clean units, those of the outliers, and the chance of being an outlier."""
        outliers = {_OUTLIER + name: replaced.get(name, value) for name, value in clean.items()}
        return {name: np.asarray(value, float) for name, value in {**clean, **outliers, _SHARE: share}.items()}

    def _kinds(self, params: Params) -> list[Params]:
        return [{name: params[prefix + name] for name in self.clean.parameters} for prefix in ("", _OUTLIER)]

    def _cumulative_hazard(self, params: Params, time: Numeric, stress: Stress) -> Array:
        clean, outlier = (self.clean.cumulative_hazard(kind, time, stress=stress) for kind in self._kinds(params))
        # Taken from the kind that lasts longer, which keeps the digits of a small hazard and the range of a large one.
        outliers_go_first = outlier > clean
        lasting = jnp.where(outliers_go_first, clean, outlier)
        gap = jnp.where(outliers_go_first, outlier, clean) - lasting
        weight = jnp.where(outliers_go_first, params[_SHARE], 1 - params[_SHARE])
        return lasting - jnp.log1p(weight * jnp.expm1(-jnp.where(gap < _EXTINCT, gap, _EXTINCT)))

    def cause_log_hazards(self, params: Params, time: Numeric, stress: Stress) -> list[Numeric]:
        """Each kind's hazard counts by that kind's share of the survivors."""
        reached = self._cumulative_hazard(params, time, stress)
        log_shares = (jnp.log1p(-params[_SHARE]), jnp.log(params[_SHARE]))
        by_kind = []
        for kind, log_share in zip(self._kinds(params), log_shares, strict=True):
            log_weight = log_share + reached - self.clean.cumulative_hazard(kind, time, stress=stress)
            hazards = self.clean.cause_log_hazards(kind, time, stress)
            by_kind.append([jnp.where(log_weight > -math.inf, log_weight + each, -math.inf) for each in hazards])
        return [log_of_sum(of_one_cause) for of_one_cause in zip(*by_kind, strict=True)]

    def _log_hazard(self, params: Params, time: Numeric, stress: Stress) -> Numeric:
        return log_of_sum(self.cause_log_hazards(params, time, stress))

    def _time_at(self, params: Params, cumulative_hazard: Numeric, stress: Stress) -> Array:
        ends = [part.lifetime.support for part, _ in self.clean.components]
        # Stress moves the ends of a support.
        support = (0.0, math.inf) if stress.levels or stress.changes else tuple(map(min, zip(*ends, strict=True)))
        return invert(
            lambda time: self._cumulative_hazard(params, time, stress),
            cumulative_hazard,
            support=(support[0], support[1]),
            smooth=False,  # two kinds that lie far apart leave a plateau between them
        )
