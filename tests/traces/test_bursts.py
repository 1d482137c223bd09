import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, settings, strategies

import jfluid as jf
from tests.oracles import assert_matches, class_cases

pytestmark = pytest.mark.filterwarnings("error::jfluid.FitWarning")


def lengths(source, is_on):
    """The start and the generator of one burst, or of one silence."""
    generator, inside = np.asarray(source.generator), (np.asarray(source.rates) > 0) == is_on
    entries = generator[~inside][:, inside].sum(0)
    return entries / entries.sum(), generator[inside][:, inside]


def mean_of(start, generator):
    return np.linalg.solve(-generator.T, start).sum()


@pytest.mark.reference
@pytest.mark.parametrize("case", class_cases("bursts"))
def test_reference_cases(case):
    on = getattr(scipy.stats, case["on"]["family"])(*case["on"]["shape"])
    queue = jf.FluidQueue(jf.bursts(on, case["off"], case["peak"]), case["capacity"])
    assert_matches(jf.stationary(queue).sf(case["x"]), case)


@given(strategies.floats(0.7, 1.5), strategies.floats(-3, 3))
@settings(max_examples=3)
def test_both_means_are_exact_and_the_tail_holds_as_far_as_it_says(shape, decades):
    on, off = scipy.stats.lognorm(shape, scale=10**decades), scipy.stats.gamma(2)
    source = jf.bursts(on, off)
    start, generator = lengths(source, True)
    assert mean_of(start, generator) == pytest.approx(on.mean(), rel=1e-10)
    assert mean_of(*lengths(source, False)) == pytest.approx(2, rel=1e-10)
    for length in source.holds_to.on * np.array([1e-3, 0.03, 1]):
        tail = (start @ scipy.linalg.expm(generator * length)).sum()
        assert tail == pytest.approx(on.sf(length), rel=0.05)


def test_samples_give_the_queue_of_their_distribution():
    law = scipy.stats.weibull_min(0.6)
    samples = law.ppf((np.arange(200_000) + 0.5) / 200_000)
    sampled, exact = jf.bursts(samples, 3.0, 2.0), jf.bursts(law, 3.0, 2.0)
    assert mean_of(*lengths(sampled, True)) == pytest.approx(samples.mean(), rel=1e-10)
    assert sampled.holds_to.on == samples.max()
    tails = (jf.stationary(jf.FluidQueue(s, 1.0)).sf([1, 10, 30]) for s in (sampled, exact))
    np.testing.assert_allclose(*tails, rtol=0.05)


def test_means_and_the_peak_can_be_traced():
    slopes = jax.grad(lambda p: jf.FluidQueue(jf.bursts(*p), 1.0).load())(np.array([1.0, 3.0, 2.0]))
    np.testing.assert_allclose(slopes, [6 / 16, -2 / 16, 1 / 4])


@pytest.mark.parametrize(
    ("on", "message"),
    [(np.ones(500), "cannot follow the shape"), (scipy.stats.lomax(1.5), "holds up to a length")],
)
def test_a_doubtful_fit_warns(on, message):
    with pytest.warns(jf.FitWarning, match=message):
        jf.bursts(on, 1.0)


@pytest.mark.parametrize(
    ("on", "message"),
    [
        (scipy.stats.lomax(0.9), "mean of on is inf"),
        (scipy.stats.norm(5), "starts at -inf"),
        (scipy.stats.lomax, "with its parameters"),
        (0.0, "above 0"),
        ([1.0, np.nan], r"on\[1\] is nan"),
        ([1.0], "two samples"),
        ([0, 0], "all 0"),
        ("long", "real numbers"),
    ],
)
def test_mistakes_are_named(on, message):
    with pytest.raises(ValueError, match=message):
        jf.bursts(on, 1.0)
