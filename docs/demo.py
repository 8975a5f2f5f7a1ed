"""Fit a real step-stress test, then simulate and refit many like it to see how well the intervals cover."""

import time

import numpy as np

import jpalt as jp

REPLICATES = 100_000

model, data = jp.Model(jp.Weibull, effect="time"), jp.load_dataset("solar_lighting")
fit = jp.fit(model, data)
print(fit)

assert data.plan is not None
tests = jp.simulate(model, fit.params, data.plan, replicates=REPLICATES, seed=1)
start = time.perf_counter()
jp.fit(model, tests[:1000])
compiled = time.perf_counter()
refits = jp.fit(model, tests)
seconds = time.perf_counter() - compiled

counts = ", ".join(f"{count:,} {status}" for status, count in refits.status_counts.items() if count)
print(f"\n{REPLICATES:,} simulated tests like it: {counts}.")
print(f"{REPLICATES / seconds:,.0f} fits per second, after {compiled - start:.1f} s of compiling.")
print("\nCoverage of 95% intervals, among the tests with a maximum:\n")
print(f"{'':16}{'wald':>7}{'log':>7}")
for target in [*model.parameters, "quantile(0.1)", "reliability(5)"]:
    truth = fit.interval(target).estimate
    intervals = [refits.interval(target, method=method) for method in ("wald", "log")]
    covered = [((each.lower <= truth) & (truth <= each.upper))[refits.converged] for each in intervals]
    print(f"{target:16}" + "".join(f"{np.mean(each):7.1%}" for each in covered))
