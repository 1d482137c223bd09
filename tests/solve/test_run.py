"""The loop: retries, their budget, progress, and what the user is told."""

import itertools
import math

import jax
import numpy as np
import pytest

import jfluid as jf
from experiments.benchmarks import retries
from jfluid.solve.run import Query

PAPER = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)
STIFF = jf.FluidQueue(retries.stiff(1e8, 0.5), 1.9)


@pytest.mark.slow
@pytest.mark.parametrize("winner", retries.QUICK)
def test_a_retry_mends_a_miss(winner):
    names, is_met = retries.tried(*retries.QUICK[winner]())
    assert is_met and len(names) == 2 and winner in names[1]


@pytest.mark.slow
def test_a_retry_that_would_take_too_long_is_offered_instead():
    def tail(seconds):
        method = jf.Transform(retry_seconds=seconds)
        return jf.transient(STIFF, 50.0, initial=0, method=method).sf([0.5, 2])

    offer = r"Riccati.*retry by the transform \(slabs\) was left out.*retry_seconds=math.inf"
    with pytest.warns(jf.AccuracyWarning, match=offer):
        rough = tail(1e-3)
    np.testing.assert_allclose(rough, tail(math.inf), rtol=1e-3)
    with pytest.raises(ValueError, match="retry_seconds is -1"):
        tail(-1)


def test_the_plan_says_what_answers_when_what_follows_and_why():
    plan = jf.transient(PAPER, [1.0, 2.0, 1e9], initial=0).plan
    first, later, unused = plan.replace("Not used", "After a miss").split("After a miss")
    assert "the recurrence at t = 1, 2: one pass" in first
    assert "(decaying modes) on 3 states at t = 1e+09" in first
    assert "(slabs) on 3 states at t = 1e+09: it loses fewer digits" in later
    assert "(continued fractions): it would cost more" in unused
    assert repr(plan) == str(plan)


def test_every_law_has_a_plan_also_under_a_trace():
    bursts = jf.FluidQueue(jf.PoissonBursts(0.4, 1.0), 0.9)
    assert "On each cut" in jf.stationary(bursts).plan
    assert "closed form" in jf.delay(PAPER).plan
    assert "slabs" in jf.first_passage(PAPER, 1.0).plan
    plans = []
    jax.eval_shape(lambda queue: plans.append(jf.stationary(queue).plan), PAPER)
    assert "wherever the traced values call for it" in plans[0]


def test_a_law_passes_through_a_transformation():
    laws = jax.vmap(lambda c: jf.stationary(jf.FluidQueue(PAPER.source, c)))(np.array([0.8, 1.2]))
    tails = jax.vmap(lambda law: law.sf(1.0))(laws)
    assert tails[0] == pytest.approx(float(jf.stationary(PAPER).sf(1.0)), rel=1e-12)


@pytest.mark.slow
def test_retries_do_not_depend_on_the_clock(monkeypatch):
    def tried():
        law = jf.transient(STIFF, 50.0, initial=0)
        log = law._run.new_log()
        law._run.ask(Query("sf", (np.array([[0.5, 2]]),)), np.ones(1, bool), log)
        return [step.solver.name for step, _ in log.asked], log.spare_seconds

    on_time = tried()
    clock = itertools.count(0, 1000)
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    assert tried() == on_time
    assert len(on_time[0]) == 2 and 0 < on_time[1] < 60
