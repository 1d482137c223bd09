"""Every solver: what it serves, what it costs, and how it is built."""

import dataclasses
from collections.abc import Callable
from functools import partial
from types import ModuleType, NoneType

import numpy as np

from jfluid.jaxtools.arrays import Times
from jfluid.jaxtools.tracing import bucket, is_hidden, known
from jfluid.methods import bands
from jfluid.methods.problem import Job
from jfluid.methods.slabs import MOST_DOUBLINGS
from jfluid.methods.solution import Solution
from jfluid.methods.stationary import (
    balance,
    banded,
    closed_forms,
    finite_buffer,
    low_class,
    phase_type,
    table1,
    wait,
)
from jfluid.methods.transform import (
    band_kernel,
    birth_death_kernel,
    on_off_kernel,
    onset,
    passage,
    riccati_kernel,
    slab_kernel,
)
from jfluid.methods.transform.few_sources_kernel import FewSourcesKernel
from jfluid.methods.transform.inversion import Inverted
from jfluid.methods.transform.kernel import Effort
from jfluid.methods.transform.on_off_kernel import OnOffKernel
from jfluid.numerics import poisson
from jfluid.solve import costs, cuts, faint_noise, grids, likely, series_layout
from jfluid.solve.facts import Facts, Feature
from jfluid.solve.options import Doubling, Recurrence, Transform
from jfluid.solve.solver import Care, Solver
from jfluid.support.limits import MAX_STEPS

BUFFER, LEVEL, INFINITE, VARYING = Feature.BUFFER, Feature.LEVEL, Feature.INFINITE, Feature.VARYING
SCHEDULE, SPREAD = Feature.SCHEDULE, Feature.SPREAD
REGIMES, NOISE, PRIORITY = Feature.REGIMES, Feature.NOISE, Feature.PRIORITY

_OUT_OF_REACH = (
    "Inversion cannot resolve a probability that was far larger shortly before, nor a point "
    "between two kinks that nearly coincide, or on a kink of a chain with a very fast state. "
    "Loosen the tolerance."
)


def _steps(facts: Facts) -> list[int]:
    """The most steps of the recurrence."""
    if not isinstance(facts.method, Recurrence):
        return [costs.traced_rows(facts) - 1 if facts.hides_costs else MAX_STEPS]
    default = series_layout.DEFAULT_ROWS - 1 if is_hidden(facts.exits, facts.t) else MAX_STEPS
    return [facts.method.max_steps or default]


def _too_long(facts: Facts) -> str | None:
    if not isinstance(facts.method, Recurrence):
        return "is too slow on so many states with hidden rates" if _steps(facts)[0] < 0 else None
    steps, reach = facts.method.max_steps or 0, ""
    if (mean := known(facts.exits.max() * facts.t.max())) is not None:
        budget = series_layout.budget_of(facts.tolerance)
        needed = poisson.terms_needed(max(float(mean), 1.0), budget) - 1
        steps, reach = min(steps or needed, needed), f" to reach λt = {mean:.3g}"
    if steps <= MAX_STEPS:
        return None
    return (
        f"needs {float(steps):.3g} steps{reach}, and the limit is {MAX_STEPS:,}. Its rows would "
        f"take over {80 * facts.states * steps / 2**30:,.3g} GB of memory"
    )


def _pays_to_guess(facts: Facts, times: Times) -> bool:
    if is_hidden(facts.problem) or facts.least:
        return False
    rows = min(costs.recurrence_rows(facts)[times].max(), _steps(facts)[0])
    return series_layout.pays_to_prune(facts.states, facts.filling_rates, rows)


RECURRENCE = Solver(
    "the recurrence",
    ("transient",),
    (NoneType, Recurrence),
    lambda facts, job: series_layout.solve(facts.problem, job, facts.method),
    costs.recurrence,
    counts=_steps,
    unit="steps",
    handles={VARYING},
    omits={"shortfall"},
    lacks=_too_long,
    care=Care.BEST,
    shares_times=True,
    guesses=_pays_to_guess,
    advice="Raise max_steps, or loosen the tolerance.",
)


def _form(name: str, effort: Callable[[Facts, int, int], Effort]) -> partial[Solver]:
    """A form of the transform, with the effort of one node by states and points."""
    return partial(
        Solver,
        f"the transform ({name})",
        ("transient",),
        (NoneType, Transform),
        seconds=lambda facts, states: costs.block(effort(facts, states, costs.TYPICAL_POINTS)),
        numbers=lambda facts, states: 2 * effort(facts, states, 1).numbers,
        iterates=True,
        advice=_OUT_OF_REACH,
    )


def _pruned(name: str, module: ModuleType, *options: int) -> partial[Solver]:
    """A form that works on any part of a chain. Its module has a `kernel` and an `effort`."""
    form = _form(name, lambda facts, *sizes: module.effort(*options, *sizes))
    kernel = partial(module.kernel, *options)
    return partial(
        form, lambda facts, job: likely.inverted(kernel, facts.problem, job), prunes=True
    )


def _modes(name: str, is_simple: bool, care: Care = Care.FRAGILE) -> partial[Solver]:
    def options(facts: Facts) -> tuple[bool, bool]:
        return is_simple, not is_simple and known(facts.buffer) != np.inf

    def build(facts: Facts, job: Job) -> Solution:
        form = OnOffKernel if care is Care.FRAGILE else FewSourcesKernel
        kernel = on_off_kernel.kernel(facts.problem, *options(facts), form)
        return Inverted(kernel, facts.problem.t, job.times, job.tolerance.given(job.least))

    def lacks(facts: Facts) -> str | None:
        if not facts.is_on_off:
            return "needs an OnOff source"
        if is_simple != facts.starts_low:
            return "needs a known low start" if is_simple else "has a shorter form for this start"
        if (
            is_simple
            and care is Care.FRAGILE
            and facts.states <= costs.FEW_MODES
            and not facts.sees_errors
        ):
            return "would need another form compiled behind it"
        if (
            is_simple
            and care is Care.SOUND
            and (facts.states > costs.FEW_MODES or facts.sees_errors)
        ):
            return "is for a few sources under a trace"
        if not is_simple and facts.states <= costs.FEW_STATES:
            return "takes longer to compile than it would save on so few states"
        return None

    form = _form(name, lambda facts, *sizes: on_off_kernel.effort(*options(facts), *sizes))
    return partial(form, build, lacks=lacks, care=care)


def _no_fractions(facts: Facts) -> str | None:
    if is_hidden(facts.buffer) or not facts.has_one_edge:
        return "needs a birth and death chain that drains in its lowest states, and no limit"
    return None


def _fractions(name: str, nodes: int) -> Solver:
    form = _pruned(name, birth_death_kernel, nodes)
    return form(
        handles={LEVEL, VARYING},
        omits={"shortfall", "joint_sf"},
        lacks=_no_fractions,
        care=Care.FRAGILE,
    )


DECAYING_MODES = _modes("decaying modes", True)(omits={"shortfall", "joint_sf"})
FEW_MODES = _modes("a few decaying modes", True, Care.SOUND)(
    omits={"shortfall", "joint_sf", "cdf", "pdf"}
)
ALL_MODES = _modes("all modes", False)(
    handles={BUFFER, LEVEL}, omits={"shortfall", "joint_sf", "higher moments"}
)
FRACTIONS = _fractions("continued fractions", 3072)
FINE_FRACTIONS = _fractions("continued fractions, on a finer line", 6144)
RICCATI = _pruned("Riccati equation", riccati_kernel)(handles={VARYING}, omits={"shortfall"})
SLABS = _pruned("slabs", slab_kernel)(handles={BUFFER, LEVEL, VARYING}, care=Care.BEST)
PASSAGE = dataclasses.replace(
    SLABS, questions=("passage",), build=lambda facts, job: passage.solve(facts.problem, job)
)
ONSET = _pruned("slabs, point by point", onset)(
    handles={BUFFER, LEVEL, VARYING},
    omits={"joint_sf", "moment", "higher moments"},
    care=Care.BEST,
    is_last_resort=True,
)
PASSAGE_ONSET = dataclasses.replace(
    ONSET,
    questions=("passage",),
    build=lambda facts, job: passage.solve(facts.problem, job, from_onset=True),
    omits=ONSET.omits | {"pdf", "ever", "never"},
)

CLOSED_FORM = Solver(
    "the closed form",
    ("stationary",),
    (NoneType,),
    lambda facts, job: closed_forms.solve(facts.problem, job),
    lambda facts, states: 0.0,
    handles={INFINITE},
    omits={"shortfall", "joint_sf"},
    lacks=lambda facts: (
        None if closed_forms.form_of(facts.problem.system) else "needs an OnOff or a BusyPeriod"
    ),
    care=Care.BEST,
)
DOUBLING = Solver(
    "doubling",
    ("stationary",),
    (NoneType, Doubling),
    lambda facts, job: phase_type.solve(facts.problem, job),
    lambda facts, states: costs.doubling(states),
    lambda facts, states: 24 * states**2,
    handles={VARYING},
    omits={"shortfall"},
)
BALANCE = Solver(
    "the balance of flow",
    ("stationary",),
    (NoneType, Doubling, Recurrence),
    lambda facts, job: balance.solve(facts.problem),
    lambda facts, states: 0.0,
    handles={INFINITE, VARYING, SCHEDULE},
    is_for=lambda facts: facts.quantity == "shortfall" and not facts.problem.at_phases,
    care=Care.BEST,
)
UNBUFFERED = Solver(
    "the mean excess of the rates",
    ("stationary",),
    (NoneType,),
    lambda facts, job: balance.without_buffer(facts.problem),
    lambda facts, states: 0.0,
    handles={BUFFER, VARYING, SCHEDULE},
    needs=SCHEDULE,
    is_for=grids.needs_no_grid,
    care=Care.BEST,
)
FINITE_BUFFER = Solver(
    "doubling of slabs",
    ("stationary",),
    (NoneType, Doubling),
    lambda facts, job: finite_buffer.solve(facts.problem, job),
    lambda facts, states: 2 * costs.doubling(states),
    lambda facts, states: (MOST_DOUBLINGS + 20) * states**2,
    handles={BUFFER, VARYING},
    needs=BUFFER,
    lacks=lambda facts: (
        "is not compiled for so many sources when the buffer is traced"
        if facts.is_on_off and facts.states > costs.MOST_UNSEEN_SOURCES and is_hidden(facts.buffer)
        else None
    ),
)


def _table_rows(facts: Facts) -> list[int]:
    assert isinstance(facts.method, Recurrence)
    default = costs.TABLE_ROWS[-1] if facts.sees_errors else costs.TRACED_TABLE_ROWS
    most = bucket(min(max(facts.method.max_steps or default, table1.FEWEST_ROWS), MAX_STEPS))
    return [*(rows for rows in costs.TABLE_ROWS if rows < most and facts.sees_errors), most]


def _zero_net_rate(facts: Facts) -> str | None:
    if is_hidden(facts.net) or facts.net.all():
        return None
    state = np.flatnonzero(facts.net == 0)[0]
    return f"needs hypothesis H2, that no net rate is 0, but that of state {state} is"


TABLE = Solver(
    "the recurrence (Table 1)",
    ("stationary",),
    (Recurrence,),
    lambda facts, job: table1.solve(facts.problem, job),
    costs.table,
    lambda facts, rows: 20 * facts.states * rows,
    _table_rows,
    "steps",
    handles={VARYING},
    omits={"shortfall", "decay_rate"},
    lacks=_zero_net_rate,
    advice="Raise max_steps, or use Doubling().",
)


def _for_delay(solver: Solver, build: Callable[..., Solution]) -> Solver:
    return dataclasses.replace(
        solver,
        questions=("delay",),
        build=lambda facts, job: build(facts.problem, job),
        handles=solver.handles - {VARYING},
    )


PAIRS = Solver(
    "doubling on pairs of states",
    ("delay",),
    (NoneType,),
    lambda facts, job: wait.by_pairs(facts.problem, job, facts.filling),
    lambda facts, states: costs.doubling(states * len(facts.filling)) / 4,
    lambda facts, states: max(12 * len(facts.filling) ** 2, 24) * states**2,
    handles={VARYING},
    needs=VARYING,
)
TRUNCATION = Solver(
    "truncation",
    ("transient", "passage", "stationary", "delay"),
    (NoneType, Recurrence, Transform, Doubling),
    cuts.build,
    lambda facts, tiers: 0.0,  # each cut gets a plan of its own
    counts=cuts.sizes,
    unit="levels",
    handles={BUFFER, LEVEL, INFINITE, VARYING},
    needs=INFINITE,
    lacks=cuts.broken_hypothesis,
    iterates=True,
    advice="The chain may have been cut too early: see max_levels.",
)
GRID = Solver(
    "the grid of levels",
    ("transient", "passage", "stationary"),
    (NoneType,),
    grids.build,
    grids.seconds,
    grids.numbers,
    grids.sizes,
    "cells",
    handles={BUFFER, LEVEL, VARYING, SCHEDULE, SPREAD},
    is_for=lambda facts: facts.problem.has_timeline,
    resizes=lambda facts: grids.needs_few_cells(facts) or grids.needs_no_grid(facts),
    iterates=True,
    refines_dearly=True,
    advice="A grid cannot resolve a point next to a jump of the law, or to the edge of its range. "
    "Loosen the tolerance, or raise atol.",
)
BANDS = Solver(
    "slabs between the thresholds",
    ("stationary",),
    (NoneType, Doubling),
    partial(faint_noise.solved, lambda problem, job: banded.solve(problem)),
    lambda facts, states: 1e-9 * bands.effort(facts.problem.system, 1)[0],
    lambda facts, states: bands.effort(facts.problem.system, 1)[1],
    handles={BUFFER, VARYING, REGIMES, NOISE},
    is_for=lambda facts: facts.problem.system.has_bands,
    advice="If it is NaN, the regimes can trap the content at more than one level, so that the "
    "long run depends on the start: ask for a transient law.",
)
BAND_TRANSFORM = Solver(
    "the transform (slabs between the thresholds)",
    ("transient", "passage"),
    (NoneType, Transform),
    partial(faint_noise.solved, band_kernel.solve),
    lambda facts, states: costs.block(Effort(*bands.effort(facts.problem.system, 32))),
    lambda facts, states: 2 * bands.effort(facts.problem.system, 1)[1],
    handles=BANDS.handles | {LEVEL},
    is_for=BANDS.is_for,
    iterates=True,
    advice=_OUT_OF_REACH,
)


def _no_wait(facts: Facts) -> str | None:
    thresholds = known(facts.problem.system.bands().thresholds)
    if thresholds is not None and thresholds.any():
        return f"gives a delay only if 0 is the one threshold, and not {thresholds.max():g}"
    if VARYING in facts.features and BUFFER in facts.features and not is_hidden(facts.buffer):
        return "needs an unlimited buffer, for the delay at a capacity that varies"
    return None


BAND_DELAY = dataclasses.replace(
    BANDS,
    questions=("delay",),
    build=lambda facts, job: wait.by_bands(facts.problem, facts.filling),
    numbers=lambda facts, states: (
        BANDS.numbers(facts, states) + (VARYING in facts.features) * PAIRS.numbers(facts, states)
    ),
    handles=BANDS.handles - {NOISE},
    lacks=_no_wait,
)
LOW_CLASS = Solver(
    "the transform of a low class",
    ("stationary", "delay"),
    (NoneType,),
    lambda facts, job: low_class.solve(facts.problem, job),
    lambda facts, states: costs.TYPICAL_POINTS * costs.block(riccati_kernel.effort(states, 1)),
    lambda facts, states: 2 * low_class.numbers(states),
    handles={PRIORITY},
    needs=PRIORITY,
    omits={"shortfall", "joint_sf"},
    iterates=True,
)

CATALOGUE = (
    RECURRENCE,
    DECAYING_MODES,
    FEW_MODES,
    ALL_MODES,
    FRACTIONS,
    FINE_FRACTIONS,
    RICCATI,
    SLABS,
    ONSET,
    PASSAGE,
    PASSAGE_ONSET,
    CLOSED_FORM,
    BALANCE,
    UNBUFFERED,
    DOUBLING,
    FINITE_BUFFER,
    TABLE,
    _for_delay(CLOSED_FORM, wait.by_closed_form),
    _for_delay(DOUBLING, wait.by_doubling),
    _for_delay(FINITE_BUFFER, wait.by_slabs),
    PAIRS,
    TRUNCATION,
    GRID,
    BANDS,
    BAND_TRANSFORM,
    BAND_DELAY,
    LOW_CLASS,
)
