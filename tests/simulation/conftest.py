import jax
import numpy as np
import pytest

from jpalt.backend import batched
from jpalt.backend.lanes import machine, program


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever either back end compiles."""
    found, object_code = [], machine.object_code

    def listen(event, *_, **__):
        found.extend([event] * ("backend_compile" in event))

    # Hasty code that an earlier test left would otherwise be replaced part of the way through this one.
    monkeypatch.setattr(program, "_COMPILING_A_NODE", 0)
    monkeypatch.setattr(machine, "object_code", lambda *given: found.append("lanes") or object_code(*given))
    jax.monitoring.register_event_duration_secs_listener(listen)
    batched(lambda x: x + 17)(np.ones(2))
    assert found, "the count misses a new kernel"
    yield found
    jax.monitoring.unregister_event_duration_listener(listen)
