"""Whole numbers land exactly on a law's jumps and kinks."""

import numpy as np
import pytest
from hypothesis import given, settings

import jfluid as jf
from tests import oracles

STORE = jf.FluidQueue(jf.Source([[0, 0.1], [0.2, 0]], [2, 0]), 1.0, 20.0)
TIED = np.array([[0, 0.5, 0, 0.1], [0, 0, 0.5, 0], [0.3, 0, 0, 0.4], [0.2, 0, 0.3, 0]])
TIMES = [1, 2, 3, 4, 6, 7]


def test_a_store_at_the_earliest_times():
    def empty(t, state):
        return jf.transient(STORE, t, initial=state, level=20.0).p_empty()

    assert empty(20.0, 1) == pytest.approx(np.exp(-4), 1e-6)
    assert empty(20.0 + 1e-9, 1) == pytest.approx(np.exp(-4), 1e-6)
    assert empty(20.0 - 1e-9, 1) == empty(20.0, 0) == 0
    half_full = jf.transient(STORE, 5.0, initial=1, level=10.0)
    assert half_full.sf(5.0) == pytest.approx(1 - np.exp(-1), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "level", "state"),
    [
        (jf.OnOff(3, 0.4, 1.0), 4, 1),
        (jf.OnOff(3, 0.4, 1.0), 1, 2),
        (jf.Source(TIED, [2, 2, 0, 0]), 2, 0),
    ],
)
def test_a_grid_of_whole_numbers_in_a_small_buffer(source, level, state):
    queue, net = jf.FluidQueue(source, 1.0, 4.0), np.asarray(source.rates, int) - 1
    exact = oracles.on_a_lattice(source.generator, net, 4, level, state, TIMES)
    law = jf.transient(queue, TIMES, initial=state, level=float(level))
    np.testing.assert_allclose(law.sf(np.arange(4)), exact[:, :4], 1e-6, 1e-11)
    np.testing.assert_allclose(law.p_full(), exact[:, 4], 1e-6, 1e-11)
    exact = oracles.on_a_lattice(source.generator, net, 4, level, state, TIMES, absorbing=0)
    passage = jf.first_passage(queue, 0.0, initial=state, level=float(level))
    np.testing.assert_allclose(passage.cdf(TIMES), 1 - exact[:, 0], 1e-6, 1e-11)


@pytest.mark.slow
@settings(max_examples=3)
@given(oracles.seeds)
def test_points_next_to_a_jump_or_kink_are_read_from_their_own_side(seed):
    """Far from both ends, the content is the level plus an integral, which the recurrence gives."""
    source = jf.Source(oracles.random_chain(seed)[0] / 4, [0, 1, 2, 3])
    x = 3.0 * np.add.outer([1, 2], [-1e-3, -1e-9, 1e-9, 1e-3]).ravel()
    exact = jf.transient(jf.FluidQueue(source, 0.0), 3.0, initial=1).sf(x)
    law = jf.transient(jf.FluidQueue(source, 1.0, 50.0), [3.0] * 6, initial=1, level=10.0)
    np.testing.assert_allclose(law.sf(7 + x)[0], exact, 1e-6, 1e-18)
