import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from shared_examples import PLAIN_EXPONENTIAL

import jpalt as jp
from jpalt.likelihood.estimators.spacings import spacing_rows

ROW = st.tuples(st.sampled_from([0.5, 1.0, 2.0, 3.0]), st.integers(0, 3), st.integers(0, 2), st.sampled_from([1, 2, 3]))


def by_definition(rows):
    """The objective for a Weibull whose scale is the row's level."""
    total = 0.0
    for level in {row[3] for row in rows}:
        life, own = stats.weibull_min(1.5, scale=level), [row for row in rows if row[3] == level]
        times = sorted(time for time, failed, _, _ in own for _ in range(failed))
        for before, time in zip([0.0, *times], times, strict=False):
            total += math.log(life.sf(before) - life.sf(time)) if time > before else life.logpdf(time)
        total += sum(life.logsf(times[-1:])) + sum(censored * life.logsf(time) for time, _, censored, _ in own)
    return total


def as_likelihood(rows):
    life = stats.weibull_min(1.5, scale=rows.stress.levels[0])
    gain = np.log(np.where(rows.since < rows.time, life.sf(rows.since) - life.sf(rows.time), life.pdf(rows.time)))
    return (rows.failed * gain + rows.censored * life.logsf(rows.time)).sum(-1)


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(st.lists(st.tuples(ROW, ROW), min_size=1, max_size=6), st.booleans(), st.booleans())
def test_the_rows_give_the_product_of_spacings(pairs, in_order, shared):
    first, second = ([*sample] for sample in zip(*pairs, strict=True))
    if in_order:
        first, second = (sorted(sample, key=lambda row: (row[3], row[0])) for sample in (first, second))
    if shared:
        second = [(other[0], *row[1:]) for row, other in zip(first, second, strict=True)]
    time, *others = np.moveaxis(np.array([first, second]), -1, 0)
    failed, censored, level = (each[0] if shared else each for each in others)
    batch = jp.Data(time, failed, censored, stress=level)
    expected = [by_definition(first), by_definition(second)]
    assert as_likelihood(spacing_rows(batch.observations)) == pytest.approx(expected)
    assert as_likelihood(spacing_rows(batch[0].observations)) == pytest.approx(expected[0])


def test_inspections_and_causes_are_refused_by_name():
    with pytest.raises(jp.InputError, match=r"'spacings'.*inspected"):
        jp.fit(PLAIN_EXPONENTIAL, jp.Data([1, 2], since=0), method="spacings")
    risks = jp.CompetingRisks(dict.fromkeys("ab", PLAIN_EXPONENTIAL))
    with pytest.raises(jp.InputError, match=r"'spacings'.*causes"):
        jp.fit(risks, jp.Data([1, 2], cause=["a", "b"]), method="spacings")


def test_the_bootstrap_refits_by_spacings():
    def estimate(times):
        def objective(rate):
            return -np.log(-np.diff(np.exp(-rate * np.r_[0, times, np.inf]))).sum()

        return optimize.minimize_scalar(objective, bounds=(1e-3, 20), options={"xatol": 1e-9}).x

    plan = jp.Plan.unstressed(jp.Scheme.complete(5))
    fit = jp.fit(PLAIN_EXPONENTIAL, plan.observe([0.2, 0.7, 1.1, 2.5, 4.0]), method="spacings")
    resampled, again = fit.bootstrap(4000, seed=3), jp.simulate(PLAIN_EXPONENTIAL, fit.params, plan, 4000, seed=3)
    rates = resampled.values("rate")
    assert rates[:5] == pytest.approx([estimate(times) for times in again.time[:5]], rel=1e-6)
    # The true rate over its estimate is a pivot, which BCa should nearly match.
    got, exact = resampled.interval("rate", 0.9, "bca"), fit.params["rate"] ** 2 / np.quantile(rates, [0.95, 0.05])
    assert [got.lower, got.upper] == pytest.approx(exact, rel=0.06)
