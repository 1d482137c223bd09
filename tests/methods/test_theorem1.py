"""The coefficients themselves, against the paper's formulas and its Theorems 2 and 3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

import jfluid as jf
from jfluid.jaxtools import native
from jfluid.methods import row_sums, rows
from jfluid.methods.uniformization import Uniformized
from tests import oracles


@jax.jit
def sixteenth_row(p, net, edges, start):
    extent, room = rows.Extent(16, np.full(2, 4)), rows.Room(16, 64, keeps_row=True)
    model = rows.triangles(net, edges)
    return row_sums.solve(Uniformized(None, p), model, start, np.ones(1), extent, room).row


def last_row(seed):
    jumps, rates, start = oracles.random_chain(seed)
    net, rate = rates - 2, jumps.sum(1).max()
    p = jumps / rate + np.diag(1 - jumps.sum(1) / rate)
    edges = np.append(0.0, np.unique(net[net > 0]))
    padded = np.pad(edges, (0, 5 - len(edges)), "edge")
    row = np.moveaxis(sixteenth_row(p, net, padded, start), 0, -1)[:, : len(edges) - 1]
    return row, start @ np.linalg.matrix_power(p, 15), (jumps, net, start, rate)


@given(oracles.seeds)
def test_theorem_1(seed):
    row, _, model = last_row(seed)
    expected = np.reshape(oracles.theorem1(*model, 16)[0][-1], (-1, 16, 4)).transpose(2, 0, 1)
    np.testing.assert_allclose(row, expected, rtol=1e-11, atol=1e-30)


@given(oracles.seeds)
def test_theorem_2_bounds_them_by_the_chains_own_law(seed):
    row, law, _ = last_row(seed)
    assert (row >= 0).all()
    assert (row <= law[:, None, None] * (1 + 1e-14)).all()


@given(oracles.seeds)
def test_theorem_3_makes_them_fall_along_the_triangles(seed):
    line = last_row(seed)[0].reshape(4, -1)
    assert (line[:, 1:] <= line[:, :-1] * (1 + 1e-14) + 1e-140).all()


@pytest.mark.parametrize(("by_state", "complement"), [(False, True), (True, False)])
def test_plain_loops_and_tiles_give_the_same_sums_and_derivatives(
    monkeypatch, by_state, complement
):
    """A batch with different patterns of signs, and so many rows that some are computed thrice."""
    if not native.is_available():
        pytest.skip("This XLA does not compile loops whole.")
    jumps, rates, start = oracles.random_chain(3)
    p = jumps / 9 + np.diag(1 - jumps.sum(1) / 9)
    extent = rows.Extent(120, np.repeat([4, 3], 8), np.bool_(complement))
    weights = np.random.default_rng(0).random((128, 2 * 4**by_state, 4))

    def total(p, net, start, means):
        model = rows.triangles(net, jnp.append(0, jnp.sort(net).clip(0)))
        room = rows.Room(128, 384, True, by_state)
        result = row_sums.solve(Uniformized(None, p), model, start, means, extent, room)
        return (result.sums * weights * (np.arange(128)[:, None] < result.counts)[:, None]).sum()

    def run():
        both = jax.vmap(jax.value_and_grad(total, range(4)), (None, 0, None, None))
        return jax.jit(both)(p, rates - np.array([[0.1], [1.1], [2.1]]), start, np.array([9.0, 70]))

    looped = run()
    monkeypatch.setattr(native, "is_available", lambda: False)
    for own, other in zip(*map(jax.tree.leaves, (looped, run())), strict=True):
        np.testing.assert_allclose(own, other, 1e-9, 1e-12)


def test_a_constant_number_of_triangles_does_not_abort_the_compiler():
    """One filling state whose net rate is known, in a chain whose rates are not."""

    def tail(turn_on):
        queue = jf.FluidQueue(jf.OnOff(1, turn_on, 1.0), 0.6)
        return jf.transient(queue, 2.0, initial=0, method=jf.Recurrence()).sf(0.1)

    expected = jf.transient(jf.FluidQueue(jf.OnOff(1, 0.5, 1.0), 0.6), 2.0, initial=0).sf(0.1)
    value, slope = jax.jit(jax.value_and_grad(tail))(0.5)
    np.testing.assert_allclose(
        [value, slope], [expected, (tail(0.5001) - tail(0.4999)) / 2e-4], 1e-6
    )
