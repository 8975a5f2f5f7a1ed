"""How soon the first answer comes. Run it as `python -m benchmarks.startup`."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jpalt as jp
from benchmarks.cases import MAIN
from benchmarks.measuring import best_seconds


def python(*arguments: str, cache: str = "off") -> None:
    subprocess.run(
        [sys.executable, *arguments], env={**os.environ, "JPALT_CACHE": cache}, capture_output=True, check=True
    )


def report_seconds() -> float:
    with tempfile.TemporaryDirectory() as folder:
        before = os.times()
        python("-m", "jpalt", "report", "dataset:solar_lighting", "--out", f"{folder}/report.html")
        after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "solar.csv")
        jp.load_dataset("solar_lighting").to_frame().to_csv(file, index=False)
        fit = partial(python, "-m", "jpalt", "fit", str(file), "--lifetime", "weibull")
        commands = {
            "import jax, pandas": partial(python, "-c", "import jax, pandas"),
            "jpalt fit, no cache": fit,
            "jpalt fit, cached": partial(fit, cache=folder),
            "jpalt --help": partial(python, "-m", "jpalt", "--help"),
        }
        seconds = best_seconds(commands, turns=7)
    for name, cost in seconds.items():
        print(f"{name:22}{cost:6.2f} s{cost / seconds['import jax, pandas']:6.2f} times the imports")

    print(f"A cold jpalt report takes {report_seconds():.1f} CPU seconds.")

    samples = [MAIN.draw(None, seed) for seed in range(100)]
    seconds = best_seconds(
        {
            "jpalt": lambda: [jp.fit(MAIN.model, each).stderr for each in samples],
            "scipy": lambda: [MAIN.scipy_maximum(each) for each in samples],
        }
    )
    ours, theirs = (seconds[name] / len(samples) * 1e3 for name in ("jpalt", "scipy"))
    print(f"A warm single fit takes {ours:.2f} ms: {ours / theirs:.2f} times SciPy's BFGS ({theirs:.2f} ms).")


if __name__ == "__main__":
    main()
