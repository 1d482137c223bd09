import jax
import numpy as np
import pytest
import scipy.sparse

import jfluid as jf

TWO = [[-1.0, 1.0], [2.0, -2.0]]
ON_OFF = {"n": 2, "turn_on": 0.5, "turn_off": 1.0}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jf.Source([[1, -1], [2, -2]], [0, 1]), r"generator\[0, 1\] is -1"),
        (lambda: jf.Source([[0, np.nan], [2, 0]], [0, 1]), r"generator\[0, 1\] is nan"),
        (lambda: jf.Source([[-1, 2], [1, -2]], [0, 1]), "transposed"),
        (lambda: jf.Source([[0.9, 0.1], [0.3, 0.7]], [0, 1]), "transition probabilities"),
        (lambda: jf.Source([[-1, 1], [2, -3]], [0, 1]), "Row 1 of generator sums to -1"),
        (lambda: jf.Source([[0, 1, 2], [1, 0, 2]], [0, 1]), r"square.*\(2, 3\)"),
        (lambda: jf.Source([[0, 1], [1]], [0, 1]), "equal length"),
        (lambda: jf.Source(TWO, [0, 1, 2]), r"rates must have shape \(2,\)"),
        (lambda: jf.Source(TWO, [0, -1]), r"rates\[1\] is -1"),
        (lambda: jf.Source(TWO, ["a", "b"]), "rates must be real numbers"),
        (lambda: jf.Source(scipy.sparse.eye_array(10**6), [0]), "1,000,000 states"),
        (lambda: jf.OnOff(2.5, 1, 1), "n must be a whole number"),
        (lambda: jf.OnOff(1e9, 1, 1), "limit"),
        (lambda: jf.OnOff(2, np.inf, 1), "turn_on is inf"),
        (lambda: jf.OnOff(2, [1, 2], 1), "turn_on must be one number"),
        (lambda: jf.superpose(*[jf.OnOff(1, 1, 1)] * 40).rates, "limit"),
        (lambda: jf.FluidQueue(jf.OnOff(**ON_OFF), [1, 2]), "each of the 3 states"),
        (lambda: jf.FluidQueue(jf.OnOff(**ON_OFF), -1), "capacity is -1"),
        (lambda: jf.FluidQueue(jf.OnOff(**ON_OFF), 1, np.nan), "buffer is nan"),
        (lambda: jf.FluidQueue(TWO, 1), "source must be"),
        (lambda: jax.grad(lambda a: jf.OnOff(2, a, 1).turn_on)(-1.0), "turn_on is -1"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "generator", [[[0, 1], [2, 0]], [[-1.0001, 1], [2, -2]], scipy.sparse.csr_matrix(TWO)]
)
def test_the_diagonal_is_recomputed(generator):
    np.testing.assert_array_equal(jf.Source(generator, [0, 1]).generator, TWO)


def test_superposition_varies_the_last_state_fastest():
    both = jf.superpose(jf.Source(TWO, [0, 10]), jf.OnOff(**ON_OFF))
    np.testing.assert_array_equal(both.rates, [0, 1, 2, 10, 11, 12])
    np.testing.assert_array_equal(both.generator[4], [0, 2, 0, 1, -3.5, 0.5])


@pytest.mark.parametrize(
    ("capacity", "mean"), [(0.8, 0.8), ([0, 0, 9], 1.0), (jf.Source(TWO, [3, 0]), 2.0)]
)
def test_load_with_each_kind_of_capacity(capacity, mean):
    assert jf.FluidQueue(jf.OnOff(**ON_OFF), capacity).load() == pytest.approx(2 / 3 / mean)


def test_repr_is_short():
    queue = jf.FluidQueue(jf.superpose(*[jf.OnOff(**ON_OFF)] * 4), 3)
    expected = "FluidQueue(source=Source(generator=f64[81, 81], rates=f64[81]), capacity=3, "
    assert repr(queue) == expected + "buffer=inf)"


@pytest.mark.parametrize(
    "make",
    [
        lambda a: jf.BirthDeath(1.0, 2.0, lambda i: a if i == 5 else 1.0, size=7),
        lambda a: jf.BirthDeath(1.0, lambda i: 2.5 + 3 * a if i == 2 else 2.0, 1.0, size=3),
        lambda a: jf.BirthDeath(1.0, 3.0, lambda i: a if i == 5 else 1.0),
        lambda a: jf.LevelSource(lambda at, to: [0, 1.0, 3.0][to - at], lambda at: [a]),
    ],
)
def test_a_traced_negative_rate_from_a_function_is_flagged(make):
    loads = jax.jit(jax.vmap(lambda a: jf.FluidQueue(make(a), 2.0).load()))(np.array([1.0, -1.0]))
    np.testing.assert_allclose(loads, [0.5, np.nan])
