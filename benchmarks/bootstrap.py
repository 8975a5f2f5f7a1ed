"""The bootstrap's rate beside `fit`'s, and its memory over a batch. Run it as `python -m benchmarks.bootstrap`."""

from __future__ import annotations

import warnings

import jpalt as jp
from benchmarks.cases import MAIN
from benchmarks.measuring import best_seconds, in_new_process, peak_megabytes, timed

RESAMPLES = 1 << 18


def nested(samples: int, resamples: int) -> tuple[float, float, float]:
    """Seconds a resample, seconds a plain fit of the same resamples, and the peak memory."""
    warnings.simplefilter("ignore", jp.JpaltWarning)
    fit = jp.fit(MAIN.model, MAIN.draw(samples))
    jp.fit(MAIN.model, MAIN.draw(200)).bootstrap(resamples).interval("acceleration")
    seconds = timed(lambda: fit.bootstrap(resamples).interval("acceleration"))[1]
    peak = peak_megabytes()
    # Resamples of many fits are harder than samples of one truth, so `fit` is timed on the same kind.
    alike = jp.simulate(MAIN.model, {n: v[fit.converged, None] for n, v in fit.params.items()}, MAIN.plan, 32)
    plain = best_seconds({"fit": lambda: jp.fit(MAIN.model, alike)})["fit"] / (32 * fit.converged.sum())
    return seconds / (samples * resamples), plain, peak


def main() -> None:
    warnings.simplefilter("ignore", jp.JpaltWarning)
    fit = jp.fit(MAIN.model, MAIN.draw(None))
    alike = jp.simulate(MAIN.model, fit.params, MAIN.plan, RESAMPLES)
    seconds = best_seconds(
        {"fit": lambda: jp.fit(MAIN.model, alike), "bootstrap": lambda: fit.bootstrap(RESAMPLES).interval("scale")}
    )
    print(f"One sample, {RESAMPLES:,} resamples: {seconds['fit'] / seconds['bootstrap']:.2f} of fit's rate.")
    cost, plain, peak = in_new_process(nested, 10_000, 1000)
    print(
        f"10,000 samples, 1,000 resamples each: {plain / cost:.2f} of fit's rate, {cost * 1e7:.0f} s, {peak:,.0f} MB."
    )


if __name__ == "__main__":
    main()
