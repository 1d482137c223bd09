"""The spells of a replayed store, and what an outage needs, against plain loops."""

import numpy as np
import pytest
from hypothesis import given, strategies

import jfluid as jf
from jfluid.traces.check import stores
from jfluid.traces.measured import measured_of
from tests.oracles import seeds


def supply_of(rates):
    return measured_of(jf.read_trace(np.asarray(rates, float), dt=2.0, rate=True), None, None)


@given(seeds, strategies.integers(0, 170))
def test_what_an_outage_needs_from_each_interval(seed, quarters):
    rates = np.random.default_rng(seed).exponential(size=40)
    shares = np.diff(np.minimum(np.arange(-(-quarters // 4) + 1), quarters / 4))
    expected = []
    for start in range(min(len(rates) - len(shares) + 1, len(rates))):
        fall = deepest = 0.0
        for rate, share in zip(rates[start:], shares, strict=False):
            fall = max(fall + 2 * share * (1.1 - rate), 0)
            deepest = max(deepest, fall)
        expected.append(deepest)
    needs = stores.outage_needs(supply_of(rates), 1.1, t=quarters / 2)
    np.testing.assert_allclose(needs, expected, atol=1e-12)


def test_a_spell_is_a_run_of_intervals_that_end_empty():
    spells = stores.replayed_spells(supply_of([0, 3, 0, 0, 0, 0, 3, 0]), capacity=1.0, buffer=3.0)
    assert spells == pytest.approx((2 / 16, 2 * (1 + 3) / 2))
