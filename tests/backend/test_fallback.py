"""Where LLVM fails, the answers come from XLA, with one warning."""

import sys
import threading

import jax
import llvmlite.binding as llvm
import numpy as np
import pytest

from jpalt import JpaltWarning
from jpalt.backend import batched, choice, chosen_backend
from jpalt.backend.lanes import program


def refuse(*_, **__):
    raise RuntimeError("Failed to materialize symbols\nand a long listing")


@pytest.fixture(params=["import", "translate", "compile", "link"])
def broken_llvm(request, monkeypatch):
    monkeypatch.setenv("JPALT_BACKEND", "lanes")
    monkeypatch.setattr(choice, "_llvm_has_failed", threading.Event())
    if request.param == "import":
        monkeypatch.setitem(sys.modules, "jpalt.backend.lanes.program", None)
    elif request.param == "translate":
        monkeypatch.setattr(program, "translate", lambda *_: {}["a parameter that JAX has renamed"])
    elif request.param == "compile":
        monkeypatch.setattr(llvm.TargetMachine, "emit_object", refuse)
    else:
        monkeypatch.setattr(llvm.JITLibraryBuilder, "link", refuse)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_xla_takes_over_and_says_so_once(broken_llvm, wrap):
    x = np.array([1.0, 2.0, 3.0])
    with pytest.warns(JpaltWarning, match="runs on XLA.*JPALT_BACKEND=xla") as seen:
        assert wrap(batched(lambda x: x * 19.25))(x).tolist() == [19.25, 38.5, 57.75]
        assert batched(lambda x: x - 19.25)(x).tolist() == [-18.25, -17.25, -16.25]
    assert len(seen) == 1
    assert chosen_backend() == "xla"
