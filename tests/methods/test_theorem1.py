"""The coefficients themselves, against the paper's formulas and its Theorems 2 and 3."""

import jax
import numpy as np
from hypothesis import given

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
