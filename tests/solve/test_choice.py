"""Tables of questions and their plans. Choosing compiles nothing."""

import dataclasses

import jax
import numpy as np
import pytest

import jfluid as jf
from jfluid.methods.core import questions
from jfluid.methods.core.solution import Tolerance
from jfluid.models.queue import system_of
from jfluid.solve import catalogue, choice
from jfluid.solve.facts import Facts
from jfluid.solve.solver import Robustness

NAMES = {
    solver: name
    for name, solver in vars(catalogue).items()
    if name.isupper() and solver in catalogue.CATALOGUE
}
PROBLEMS = {
    "transient": questions.TransientProblem,
    "stationary": questions.StationaryProblem,
    "passage": questions.PassageProblem,
    "delay": questions.DelayProblem,
}
PAPER = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)
RING = jf.Source(np.roll(np.eye(4), 1, 1), [0, 1, 2, 3])


def sources(n, buffer=np.inf):
    return jf.FluidQueue(jf.OnOff(n, 0.4, 1.0), 0.32 * n, buffer)


def facts_of(question, queue, t=np.inf, initial=0, level=0.0, method=None, quantity="sf"):
    start = np.asarray(initial, float) if question in ("transient", "passage") else None
    xp = jax.numpy if isinstance(t, jax.Array) else np
    problem = PROBLEMS[question](system_of(queue), xp.atleast_1d(t), start, level)
    return Facts(problem, method, Tolerance(1e-6, 1e-18), quantity)


def is_last_resort(step):
    return step.solver.robustness is Robustness.LAST_RESORT


def spelt(plan):
    """First tries, and after a bar what follows a miss. Digits are the times that a step takes.

    The last resort, which ends most plans, is left out.
    """
    first, later, seen = [], [], []
    for step, times in zip(plan.steps, plan.times, strict=True):
        if is_last_resort(step):
            continue
        some = isinstance(times, np.ndarray) and not times.all()
        word = NAMES.get(step.solver, step.solver.name).lower()
        word += ":" + "".join(map(str, np.flatnonzero(times))) if some else ""
        (later if step.is_retry or step.solver in seen else first).append(word)
        seen.append(step.solver)
    return " ".join(first + ["|"] * bool(later) + later)


@pytest.fixture(autouse=True)
def compiles_nothing():
    events = []

    def listen(event, *_, **__):
        events.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert events == []


TRANSIENTS = [
    (PAPER, {"t": [1, 10]}, "recurrence"),
    (PAPER, {"t": [1e9]}, "decaying_modes | riccati slabs"),
    (PAPER, {"t": [1e3, 1]}, "recurrence:1 decaying_modes:0 | riccati:0 recurrence:0 slabs:0"),
    (PAPER, {"t": [1e9], "initial": 2}, "riccati | slabs"),
    (PAPER, {"t": [1e9], "quantity": "joint_sf"}, "riccati | slabs"),
    (PAPER, {"t": [1], "level": 1.0}, "slabs"),
    (PAPER, {"t": [1], "method": jf.Transform()}, "decaying_modes | riccati slabs"),
    (PAPER, {"t": [1e3], "method": jf.Recurrence()}, "recurrence | recurrence"),
    (jf.FluidQueue(RING, 2, 5.0), {"t": [4, 6]}, "recurrence:0 slabs:1"),
    (jf.FluidQueue(RING, 2, 0.0), {"t": [0, 1]}, "slabs"),
    (sources(50, 9.0), {"t": [50]}, "all_modes | slabs"),
    (sources(50, 9.0), {"t": [50], "quantity": "higher moments"}, "slabs"),
    (sources(1000), {"t": [1e4]}, "decaying_modes | fractions riccati slabs"),
    (sources(1000), {"t": [1e4], "level": 1.0}, "fractions | slabs"),
    (
        jf.FluidQueue(jf.PoissonBursts(1, 1), 2),
        {"t": [1], "method": jf.Transform(16)},
        "truncation",
    ),
]


@pytest.mark.parametrize(("queue", "options", "expected"), TRANSIENTS)
def test_transients(queue, options, expected):
    assert spelt(choice.choose(facts_of("transient", queue, **options))) == expected


@pytest.mark.parametrize(
    ("question", "queue", "options", "expected"),
    [
        ("stationary", PAPER, {}, "closed_form"),
        ("stationary", PAPER, {"method": jf.Doubling()}, "doubling"),
        ("stationary", PAPER, {"quantity": "joint_sf"}, "doubling"),
        ("stationary", PAPER, {"method": jf.Recurrence(4096)}, "table | table table"),
        ("stationary", sources(5, 3.0), {}, "finite_buffer"),
        ("stationary", jf.FluidQueue(PAPER.source, RING), {}, "doubling"),
        ("stationary", jf.FluidQueue(jf.BusyPeriod(1, 1, 1.0001), 2), {}, "closed_form"),
        ("delay", PAPER, {}, "closed_form"),
        ("delay", jf.FluidQueue(PAPER.source, RING), {}, "pairs"),
        ("passage", sources(50, 9.0), {"level": 1.0}, "slabs"),
    ],
)
def test_other_questions(question, queue, options, expected):
    assert spelt(choice.choose(facts_of(question, queue, **options))) == expected


@pytest.mark.parametrize("question", ["transient", "passage"])
def test_the_last_resort_comes_last(question):
    steps = choice.choose(facts_of(question, sources(5, 9.0), t=[50], level=1.0)).steps
    assert [is_last_resort(step) for step in steps] == [False, True]


def weather(jump_rate):
    sources = [jf.OnOff(1, jump_rate, jump_rate, peak) for peak in (0.1, 2.0)]
    return jf.FluidQueue(jf.Schedule([14, 10], sources), 0.4, 5.0)


@pytest.mark.parametrize(("jump_rate", "last"), [(0.05, "PASSAGE_BY_SHIFTS"), (50.0, "GRID")])
def test_only_a_slow_chains_passage_is_retried_by_shifts(jump_rate, last):
    steps = choice.choose(facts_of("passage", weather(jump_rate), level=2.0)).steps
    assert (NAMES[steps[0].solver], NAMES[steps[-1].solver]) == ("GRID", last)


@pytest.mark.parametrize(
    ("jump_rate", "expected"), [(0.05, "ALL_PHASES_BY_SHIFTS"), (50.0, "ALL_PHASES")]
)
def test_outages(jump_rate, expected):
    system = system_of(weather(jump_rate))
    problem = questions.OutageProblem(system, np.array([72.0]), None, 5.0, target=np.array(0.01))
    steps = choice.choose(Facts(problem, None, Tolerance(1e-3, 1e-18), "outage")).steps
    assert {NAMES[step.solver] for step in steps} == {expected}


def hide_rates(queue, zero):
    return jf.FluidQueue(
        jax.tree.map(lambda a: a + zero, queue.source), queue.capacity, queue.buffer
    )


def hide_capacity(queue, zero):
    return jf.FluidQueue(queue.source, queue.capacity + zero, queue.buffer)


def hide_all(queue, zero):
    return jax.tree.map(lambda a: a + zero, queue)


@pytest.mark.parametrize(
    ("question", "queue", "hide", "expected"),
    [
        ("transient", PAPER, hide_rates, "decaying_modes | recurrence"),
        ("transient", PAPER, hide_all, "slabs | recurrence"),
        ("transient", PAPER, hide_capacity, "recurrence"),
        ("transient", sources(10), hide_capacity, "decaying_modes | riccati recurrence"),
        ("transient", jf.FluidQueue(RING, 2), hide_rates, "riccati | recurrence"),
        ("transient", sources(5, 3.0), hide_rates, "slabs"),
        ("transient", sources(50), hide_rates, "decaying_modes | riccati recurrence"),
        ("transient", sources(50), hide_all, "all_modes | riccati slabs recurrence"),
        ("transient", sources(1000), hide_rates, "decaying_modes | fractions"),
        ("stationary", PAPER, hide_rates, "closed_form"),
        ("stationary", PAPER, hide_all, "closed_form finite_buffer"),
        ("stationary", sources(1000), hide_all, "closed_form"),
        ("stationary", jf.FluidQueue(RING, 2), hide_all, "doubling finite_buffer"),
    ],
)
def test_under_a_trace(question, queue, hide, expected):
    plans = []

    def ask(zero):
        plans.append(spelt(choice.choose(facts_of(question, hide(queue, zero), 5.0))))

    jax.eval_shape(ask, 0.0)
    assert plans == [expected]


@pytest.mark.parametrize(
    ("question", "queue", "options", "message"),
    [
        (
            "transient",
            sources(2, 3.0),
            {"t": 1, "method": jf.Recurrence()},
            r"buffer is 3.0.*Use Transform\(\)",
        ),
        ("transient", PAPER, {"t": 1e9, "method": jf.Recurrence()}, r"2e\+09 steps.*Use Transform"),
        (
            "transient",
            PAPER,
            {"method": jf.Doubling()},
            r"must be Recurrence\(\), Transform\(\) or None",
        ),
        (
            "stationary",
            PAPER,
            {"method": jf.Recurrence(), "quantity": "decay_rate"},
            "decay_rate. Use Doubling",
        ),
        ("stationary", sources(10_000, 3.0), {}, "10,001 states needs about 74.5 GB"),
        (
            "delay",
            jf.FluidQueue(PAPER.source, RING, 3.0),
            {},
            "pairs of states does not handle a finite buffer",
        ),
    ],
)
def test_refusals(question, queue, options, message):
    with pytest.raises(ValueError, match=message):
        choice.choose(facts_of(question, queue, **options))


def test_a_new_feature_is_refused_until_a_row_names_it(monkeypatch):
    facts = facts_of("stationary", jf.FluidQueue(RING, 2))
    facts.features["a tide"] = np.True_
    with pytest.raises(ValueError, match="doubling does not handle a tide"):
        choice.choose(facts)
    row = dataclasses.replace(catalogue.DOUBLING, name="tidal", handles={"a tide"})
    monkeypatch.setattr(choice, "CATALOGUE", (*catalogue.CATALOGUE, row))
    assert spelt(choice.choose(facts)) == "tidal"


def test_a_plan_holds_no_values():
    queues = PAPER, jf.FluidQueue(jf.OnOff(2, 0.4, 1.1), 0.9)
    first, second = (choice.choose(facts_of("transient", q, [1, 1e3])) for q in queues)
    assert jax.tree.structure(first) == jax.tree.structure(second)
