import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jfluid as jf

Q = np.array([[-3.0, 2, 1], [1, -2, 1], [2, 1, -3]])
HIGH, LOW = np.array([2.5, 0.5, 0.25]), np.array([0.5, 1.0, 0.5])
X = np.array([0, 1e-7, 0.2, 1, 5, 20])


def low_class(high=HIGH, low=LOW, capacity=2.0, of="content"):
    sources = [jf.Source(Q, high), jf.Source(Q, low)]
    return jf.priority(sources, capacity, of=of, same_chain=True)[1]


@pytest.mark.slow
@pytest.mark.parametrize("of", ["content", "delay"])
def test_behind_a_steady_class_it_is_a_plain_queue(of):
    low = np.array([0, 3, 1.0])
    law, queue = low_class(np.full(3, 0.5), low, 2.5, of), jf.FluidQueue(jf.Source(Q, low), 2.0)
    plain = (jf.delay if of == "delay" else jf.stationary)(queue)
    assert_allclose(law.sf(X), plain.sf(X), 1e-7)
    assert_allclose([law.mean(), law.decay_rate()], [plain.mean(), plain.decay_rate()], 1e-9)


@pytest.mark.slow
def test_the_whole_law():
    low = np.array([0, 3, 1.0])
    law, plain = (
        low_class(np.full(3, 0.5), low, 2.5),
        jf.stationary(jf.FluidQueue(jf.Source(Q, low), 2.0)),
    )
    assert_allclose(law.cdf(X), plain.cdf(X), 1e-7)
    assert_allclose(law.pdf(X), plain.pdf(X), 1e-6)
    assert_allclose(law.moment(5), plain.moment(5), 1e-9)
    assert_allclose(law.isf(1e-9), plain.isf(1e-9), 1e-7)


@pytest.mark.parametrize("high", [HIGH, np.array([2.5, 2.0, 0.0])], ids=["usual", "fills the link"])
def test_a_tiny_class_keeps_its_digits(high):
    """Once it is too small to matter, its content is in proportion to its rates."""
    tiny, tinier = (low_class(high, share * LOW) for share in (1e-9, 1e-12))
    assert_allclose(tiny.sf(1e-9 * X[2:]), tinier.sf(1e-12 * X[2:]), 1e-6)
    assert_allclose(tiny.mean(), 1e3 * tinier.mean(), 1e-6)


def test_a_class_that_never_waits():
    law = low_class(capacity=5.0)
    assert (law.sf(X) == 0).all() and law.mean() == 0


@pytest.mark.slow
def test_independent_classes_add_up_to_one_queue_and_have_gradients():
    def means(turn_on):
        sources = jf.OnOff(1, turn_on, 2.0, 2.0), jf.OnOff(1, 0.5, 1.0, 1.5)
        together = jf.stationary(jf.FluidQueue(jf.superpose(*sources), 1.75)).mean()
        return jax.numpy.stack([sum(law.mean() for law in jf.priority(sources, 1.75)), together])

    values, slopes = jax.jvp(means, (1.0,), (1.0,))
    assert_allclose([values[0], slopes[0]], [values[1], slopes[1]], 1e-9)


@pytest.mark.slow
def test_the_tail_has_a_gradient():
    def tail(capacity):
        return low_class(capacity=capacity).sf(5.0)

    assert_allclose(jax.grad(tail)(2.0), (tail(2.0001) - tail(1.9999)) / 2e-4, 1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: low_class(capacity=1.5), "Class 1, with those above it: The queue is unstable"),
        (lambda: low_class(of="wait"), "'content' or 'delay'"),
        (lambda: low_class(low=0 * LOW, of="delay"), "Class 1.*above 0 for a delay"),
        (lambda: low_class(capacity=[2, 2, 2]), "one constant capacity"),
        (lambda: low_class().joint_sf(1.0), "does not give joint_sf"),
        (lambda: jf.priority(jf.OnOff(1, 1, 1), 2), "must be a list"),
        (lambda: jf.priority([jf.OnOff(1, 1, 1), jf.PoissonBursts(1, 1)], 3), "finitely many"),
        (lambda: jf.priority([jf.OnOff(200, 1, 1)] * 2, 300), "40,401 states"),
        (
            lambda: jf.priority([jf.OnOff(1, 1, 1), jf.OnOff(1, 1, 2)], 3, same_chain=True),
            "one generator",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
