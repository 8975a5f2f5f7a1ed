"""jpalt beside hand-derived C, plain `vmap` JAX and a SciPy loop, on the same samples.

Run it as `python -m benchmarks.fit [--device gpu]`. C and SciPy always run on the CPU. It exits with 1 if the
answers disagree.
"""

from __future__ import annotations

import argparse
import ctypes
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jpalt as jp
from benchmarks.cases import MAIN
from benchmarks.measuring import best_seconds, in_new_process, peak_megabytes, timed

Fitter = Callable[[], np.ndarray]
CHANGE = MAIN.plan.arms[0].change_time
LEAST_DECREMENT = 1e-10
SAME_HEIGHT = 1e-6
LEAST_AGREEMENT = 0.99


def by_jpalt(data: jp.Data) -> Fitter:
    def run() -> np.ndarray:
        fit = jp.fit(MAIN.model, data)
        _ = fit.covariance
        return fit.log_likelihood

    return run


def by_c(data: jp.Data) -> Fitter:
    compiler = os.environ.get("CC", "gcc")
    source = Path(__file__).with_name("gied_fit.c")
    with tempfile.TemporaryDirectory() as folder:
        # Linking with -ffast-math would change the floating-point mode of this whole process.
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
        subprocess.run([compiler, *flags, "-c", source, "-o", "fit.o"], cwd=folder, check=True)
        subprocess.run([compiler, "-shared", "-fopenmp", "fit.o", "-o", "fit.so", "-lm"], cwd=folder, check=True)
        maximise = ctypes.CDLL(f"{folder}/fit.so").maximise
    array = np.ctypeslib.ndpointer(float, flags="C")
    maximise.argtypes = [array, array, array, ctypes.c_int, ctypes.c_int, ctypes.c_double, array]
    spare = -data.time.shape[1] % 8
    times = np.pad(data.time, [(0, 0), (0, spare)], "edge")
    failed, units = (np.pad(each * 1.0, (0, spare)) for each in (data.failed[0], data.failed[0] + data.censored[0]))

    def run() -> np.ndarray:
        heights = np.empty(len(times))
        maximise(times, failed, units, *times.shape, CHANGE, heights)
        return heights

    return run


def by_plain_jax(data: jp.Data) -> Fitter:
    """Damped Newton as one would first write it: `vmap` over a `while_loop` with `jax.hessian`."""
    units = data.failed[0] + data.censored[0]

    def height(x: jax.Array, time: jax.Array) -> jax.Array:
        age = jnp.minimum(time, CHANGE) + jnp.exp(x[1]) * jnp.maximum(time - CHANGE, 0)
        q = jnp.exp(x[0]) / age
        cumulative = -jnp.log1p(-jnp.exp(-q))
        shape = len(time) / (units @ cumulative)
        return jnp.sum(jnp.log(shape * q / age) - q + cumulative - 1 + x[1] * (time > CHANGE))

    def one(time: jax.Array) -> jax.Array:
        def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, trust, count, _ = state
            gradient = jax.grad(height)(x, time)
            curvatures, axes = jnp.linalg.eigh(jax.hessian(height)(x, time))
            move = axes @ (axes.T @ gradient / jnp.abs(curvatures))
            trial = x + trust * move / jnp.maximum(1, jnp.abs(move).max())
            rose = height(trial, time) >= height(x, time)
            return jnp.where(rose, trial, x), jnp.where(rose, 1.0, trust / 2), count + 1, gradient @ move

        start = (jnp.array([jnp.log(3 * time[0]), 0.0]), 1.0, 0, jnp.inf)
        return height(jax.lax.while_loop(lambda s: (s[3] > LEAST_DECREMENT) & (s[2] < 30), step, start)[0], time)

    many = jax.jit(jax.vmap(one))

    def run() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(many(data.time))

    return run


CONTENDERS: dict[str, tuple[Callable[[jp.Data], Fitter], int]] = {
    "jpalt": (by_jpalt, 1),
    "hand-derived C": (by_c, 1),
    "plain vmap JAX": (by_plain_jax, 64),
    "SciPy loop": (lambda data: lambda: MAIN.scipy_loop(data), 1024),
}


def prepare(name: str, samples: int) -> Fitter:
    """A contender on its share of the samples: the slow ones get the first few."""
    make, thinning = CONTENDERS[name]
    return make(MAIN.draw(max(samples // thinning, 100)))


def first_run(name: str, samples: int, device: str) -> tuple[float, float]:
    """The seconds that getting ready and a first run cost beyond a later run, and the peak memory."""
    with jax.default_device(jax.devices(device)[0]):
        MAIN.draw(1)
        run, building = timed(lambda: prepare(name, samples))
        return max(building + timed(run)[1] - timed(run)[1], 0.0), peak_megabytes()


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="the JAX platform: cpu, gpu or tpu")
    parser.add_argument("--samples", type=int, default=1 << 18)
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # child processes share the device
    try:
        device = jax.devices(options.device)[0]
    except RuntimeError as error:
        parser.error(f"JAX has no {options.device} device here: {error}")
    with jax.default_device(device):
        runs = {name: prepare(name, options.samples) for name in CONTENDERS}
        answers = {name: run() for name, run in runs.items()}
        rates = {name: len(answers[name]) / seconds for name, seconds in best_seconds(runs).items()}
    print(f"{MAIN.name}; JAX {jax.__version__} on {device.device_kind}, {os.cpu_count()} cores")
    print(f"{'':16}{'samples':>9}{'fits/s':>11}{'jpalt / it':>12}{'agree':>9}{'compile s':>11}{'peak MB':>9}")
    agreements = []
    for name, theirs in answers.items():
        ours = answers["jpalt"][: len(theirs)]
        agreements.append(np.mean(np.abs(ours - theirs)[~np.isnan(ours)] < SAME_HEIGHT))
        compiling, peak = in_new_process(first_run, name, options.samples, options.device)
        figures = f"{len(theirs):9,}{rates[name]:11,.0f}{rates['jpalt'] / rates[name]:12,.2f}"
        print(f"{name:16}{figures}{agreements[-1]:9.2%}{compiling:11.1f}{peak:9,.0f}")
    missing = np.isnan(answers["jpalt"]).mean()
    print(f"Agreement is to 1e-6 in log-likelihood. It leaves out the {missing:.2%} of samples with no maximum.")
    return bool(min(agreements) < LEAST_AGREEMENT)


if __name__ == "__main__":
    sys.exit(main())
