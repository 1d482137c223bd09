"""Superpositions and copies as models, and their simulation."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, strategies

import jfluid as jf
from jfluid.models.classes import classes_of
from jfluid.models.source import chain_of
from jfluid.numerics import occupancy
from tests.oracles import seeds

RING = jf.Source([[0, 1, 0], [0, 0, 2], [3, 0, 0]], [0.0, 1.0, 2.5])
VOICE = jf.OnOff(1, 0.5, 1.0)


@given(strategies.integers(1, 5), strategies.integers(1, 6))
def test_occupancies_are_listed_once_and_in_order(states, n):
    words = itertools.combinations_with_replacement(range(states), n)
    listed = occupancy.listed(states, n)
    np.testing.assert_array_equal(listed, [np.bincount(w, minlength=states) for w in words])
    np.testing.assert_array_equal(occupancy.number_of(listed, n), np.arange(len(listed)))


@given(seeds)
def test_copies_have_the_law_of_the_same_sources_kept_apart(seed):
    rng = np.random.default_rng(seed)
    one = jf.Source(rng.uniform(0.1, 1, (3, 3)) * (1 - np.eye(3)), [0, *rng.uniform(1, 2, 2)])
    capacity = 3 * float(jf.FluidQueue(one, 0.9).load())
    lumped, apart = (
        jf.stationary(jf.FluidQueue(source, capacity)).sf([0, 1, 5])
        for source in (jf.copies(one, 3), jf.superpose(one, one, one))
    )
    np.testing.assert_allclose(lumped, apart, rtol=1e-9)


def test_a_large_superposition_is_a_source_with_the_last_state_fastest():
    first, second = jf.OnOff(20, 0.5, 1.0, 100.0), jf.OnOff(15, 0.2, 2.0)
    both = jf.superpose(first, second)
    assert isinstance(both, jf.Source)
    np.testing.assert_array_equal(both.rates, np.add.outer(first.rates, second.rates).ravel())
    summed = np.kron(first.generator, np.eye(16)) + np.kron(np.eye(21), second.generator)
    np.testing.assert_allclose(both.generator, summed, atol=1e-13)
    day = jf.Schedule([1, 2], [both, both])
    assert day.values.generator.shape == (2, 336, 336)


def test_sources_that_are_added_one_by_one_stay_apart():
    total = VOICE
    for _ in range(29):
        total = jf.superpose(total, VOICE)
    assert [each.one.states for each in classes_of(chain_of(total))] == [2] * 30
    assert jf.FluidQueue(jf.copies(total, 1000), 1e4).load() == pytest.approx(1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda q: jf.transient(q, 1.0), "no exact transient.*bound_sf"),
        (lambda q: jf.first_passage(q, 1.0), "no exact first_passage.*bound_sf"),
        (jf.stationary, "2,097,152 states.*bound_sf"),
        (lambda q: jf.stationary(jf.FluidQueue(jf.copies(RING, 200), 300)), "balance.*bound_sf"),
        (lambda q: jf.stationary(q, method=jf.Doubling()), "bound_sf"),
        (lambda q: jf.FluidQueue(q.source, [1, 2]), "one number for independent sources"),
        (lambda q: jf.FluidQueue(q.source, 1, variance=1), "Noise cannot"),
        (lambda q: jf.FluidQueue(q.source, jf.Schedule([1, 1], [1, 2])), "at most 10,001"),
        (lambda q: jf.simulate(q, 1.0, jax.random.key(0), paths=1, initial=5), "must be 0"),
        (lambda q: jf.copies(jf.PoissonBursts(1, 1), 2), "finitely many"),
        (lambda q: jf.copies(VOICE, 0), "at least 1"),
        (lambda q: jf.superpose([VOICE, VOICE]), "separate arguments.*list"),
    ],
)
def test_what_many_sources_cannot_have_is_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(jf.FluidQueue(jf.superpose(*[VOICE] * 40), 20.0))


@pytest.mark.parametrize("initial", [None, 7])
@pytest.mark.slow
def test_counting_paths_follow_the_exact_transient(initial):
    queue = jf.FluidQueue(jf.copies(RING, 3), jf.OnOff(1, 3.0, 1.0, 3.5), buffer=3.0)
    x = np.array([0.2, 1.1])
    contents = jf.simulate(queue, 1.5, jax.random.key(0), paths=40_000, initial=initial)
    exact = jf.transient(queue, 1.5, initial=initial, rtol=1e-3).sf(x)
    np.testing.assert_allclose((contents[:, None] > x).mean(0), exact, atol=0.01)


def test_a_gradient_by_the_parts_says_how_to_get_one_by_the_entries():
    def load(source):
        return jf.FluidQueue(source, 2.0).load()

    source = jf.copies(jf.OnOff(1, 1.0, 3.0), 2)
    with pytest.raises(ValueError, match=r"differentiate by jf\.Source"):
        _ = jax.grad(load)(source).rates
    by_entries = jax.grad(load)(jf.Source(source.generator, source.rates))
    np.testing.assert_allclose(by_entries.rates, np.array([9, 6, 1]) / 16 / 2)


def test_a_gradient_whose_parts_look_like_sources_has_no_entries_either():
    def peak(source):
        return source.rates.max()

    source = jf.superpose(*[jf.OnOff(16, 1.0, 3.0)] * 3)
    assert jax.jit(peak)(source) == 48
    assert jax.grad(peak)(source).sources[0].peak == 16
    with pytest.raises(ValueError, match="gradient by the parts"):
        _ = jax.grad(peak)(source).rates
    assert np.isnan(jax.jit(lambda source: jax.grad(peak)(source).rates)(source)).all()
