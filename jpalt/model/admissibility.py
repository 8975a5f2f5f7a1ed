"""Whether an estimate is one at which the model is a distribution."""

from __future__ import annotations

import jax.numpy as jnp

from jpalt.base.arrays import Array
from jpalt.model.base import LifeModel
from jpalt.model.parameters import Params
from jpalt.model.status import Status


def admitted_status(status: Array, model: LifeModel, params: Params) -> Array:
    """One sample's status code, with `NO_DISTRIBUTION` in place of `CONVERGED` if a lifetime is none at `params`.

    It is traceable, and adds nothing to the kernel of a family that is known always to be a distribution.
    """
    for part, own in model.parts(params):
        lifetime = part.lifetime
        if not lifetime.is_always_distribution:
            is_distribution = lifetime.is_distribution(*(own[name] for name in lifetime.parameters))
            is_refused = (status == Status.CONVERGED.code) & jnp.logical_not(is_distribution)
            status = jnp.where(is_refused, Status.NO_DISTRIBUTION.code, status)
    return status
