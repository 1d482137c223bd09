"""The coefficients themselves, against the paper's formulas and its Theorems 2 and 3."""

import numpy as np
from hypothesis import given

from jfluid.methods.recurrence import theorem1
from jfluid.methods.row import Uniformized
from tests import oracles


def last_row(seed):
    jumps, rates, start = oracles.random_chain(seed)
    net, rate = rates - 2, jumps.sum(1).max()
    p = jumps / rate + np.diag(1 - jumps.sum(1) / rate)
    edges = np.append(0.0, np.unique(net[net > 0]))
    padded = np.pad(edges, (0, 5 - len(edges)), "edge")
    problem = theorem1.Series(
        Uniformized(None, p, p.T), net, padded, np.ones(1), 0, 16, False, None
    )
    zeros = [np.zeros(shape) for shape in [(4, 4, 32), (1, 1, 4, 32), (1, 1)]]
    state = theorem1.advance(
        problem, theorem1.Partial(0, start, *zeros, False, np.zeros(4, bool)), 16
    )
    row = np.asarray(state.row)[:, : len(edges) - 1, :16]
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
