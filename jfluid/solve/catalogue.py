"""Every solver: what it serves, what it costs, and how it is built. `solver.py` explains a row."""

import dataclasses
from types import NoneType

from jfluid.methods.core.questions import (
    CycleSpellProblem,
    DelayProblem,
    OutageProblem,
    PassageProblem,
    SpellProblem,
    StationaryProblem,
    TransientProblem,
)
from jfluid.methods.recurrence import table1
from jfluid.methods.stationary import (
    balance,
    closed_forms,
    delay,
    finite_buffer,
    low_class,
    phase_type,
    spells,
    with_regimes,
)
from jfluid.methods.transform import birth_death_kernel, onset, riccati_kernel, slab_kernel
from jfluid.solve import features
from jfluid.solve.features import (
    AVOIDED,
    BUFFER,
    INFINITE,
    LEVEL,
    NOISE,
    REGIMES,
    SCHEDULE,
    VARYING,
)
from jfluid.solve.options import Doubling, Recurrence, Transform
from jfluid.solve.setup import (
    classes,
    faint_noise,
    grid,
    outage,
    recurrence,
    shifts,
    stationary,
    transform,
    truncation,
)
from jfluid.solve.solver import Robustness, Service, Solver, Work, from_problem

# Quantities. "moment" is the mean alone.
_TAILS = {"sf", "cdf", "pdf"}
_LAW = _TAILS | {"moment", "higher moments"}
_LONG_RUN = _LAW | {"decay_rate"}
_OVERFLOW = {"p_full", "loss"}
_CONTENT = _LAW | _OVERFLOW | {"joint_sf", "shortfall"}
_PASSAGE = _LAW | {"ever", "never"}

_BY_TRANSFORM = NoneType, Transform
_BY_DOUBLING = NoneType, Doubling
_INVERSION_ADVICE = (
    "Inversion cannot resolve a probability that was far larger shortly before, nor a point "
    "between two kinks that nearly coincide, or on a kink of a chain with a very fast state. "
    "Loosen the tolerance."
)
_OUTAGE = {"outage", "least_buffer"}
_OUTAGE_ADVICE = (
    "The chance jumps at the sizes that a chain drains with no jump of its own, and a grid places "
    "such a jump only roughly."
)
_GRID_ADVICE = (
    "A grid cannot resolve a point next to a jump of the law, or to the edge of its range. "
    "Loosen the tolerance, or raise atol."
)

# Transient laws and first passages.

RECURRENCE = Solver(
    name="the recurrence",
    serves={TransientProblem: Service(recurrence.build, _LAW | _OVERFLOW | {"joint_sf"})},
    handles={VARYING},
    declines=recurrence.declines,
    methods=(NoneType, Recurrence),
    sizes=recurrence.sizes,
    unit="steps",
    cost=recurrence.cost,
    work=Work.ONE_PASS,
    robustness=Robustness.BEST,
    advice="Raise max_steps, or loosen the tolerance.",
)
DECAYING_MODES = Solver(
    name="the transform (decaying modes)",
    serves={TransientProblem: Service(transform.by_modes, _LAW | _OVERFLOW)},
    declines=transform.decaying_modes_decline,
    methods=_BY_TRANSFORM,
    cost=transform.cost_of_modes,
    work=Work.ON_DEMAND,
    robustness=Robustness.FRAGILE,
    advice=_INVERSION_ADVICE,
)
ALL_MODES = Solver(
    name="the transform (all modes)",
    serves={TransientProblem: Service(transform.by_modes, _TAILS | _OVERFLOW | {"moment"})},
    handles={BUFFER, LEVEL},
    declines=transform.all_modes_decline,
    methods=_BY_TRANSFORM,
    cost=transform.cost_of_modes,
    work=Work.ON_DEMAND,
    robustness=Robustness.FRAGILE,
    advice=_INVERSION_ADVICE,
)
FRACTIONS = Solver(
    name="the transform (continued fractions)",
    serves={TransientProblem: Service(transform.by(birth_death_kernel.kernel), _LAW | _OVERFLOW)},
    handles={LEVEL, VARYING},
    declines=transform.fractions_decline,
    methods=_BY_TRANSFORM,
    sizes=transform.likely_states,
    cost=transform.cost_of(birth_death_kernel.effort),
    work=Work.ON_DEMAND,
    robustness=Robustness.FAIR,
    advice=_INVERSION_ADVICE,
)
RICCATI = Solver(
    name="the transform (Riccati equation)",
    serves={
        TransientProblem: Service(
            transform.by(riccati_kernel.kernel), _LAW | _OVERFLOW | {"joint_sf"}
        )
    },
    handles={VARYING},
    methods=_BY_TRANSFORM,
    sizes=transform.likely_states,
    cost=transform.cost_of(riccati_kernel.effort),
    work=Work.ON_DEMAND,
    advice=_INVERSION_ADVICE,
)
SLABS = Solver(
    name="the transform (slabs)",
    serves={
        TransientProblem: Service(transform.by(slab_kernel.kernel), _CONTENT),
        PassageProblem: Service(transform.passage, _PASSAGE),
    },
    handles={BUFFER, LEVEL, VARYING, AVOIDED},
    methods=_BY_TRANSFORM,
    sizes=transform.likely_states,
    cost=transform.cost_of(slab_kernel.effort),
    work=Work.ON_DEMAND,
    robustness=Robustness.BEST,
    advice=_INVERSION_ADVICE,
)
ONSET = Solver(
    name="the transform (slabs, point by point)",
    serves={
        TransientProblem: Service(transform.by(onset.kernel), _TAILS | _OVERFLOW | {"shortfall"}),
        PassageProblem: Service(transform.passage_from_onset, {"sf", "cdf"}),
    },
    handles={BUFFER, LEVEL, VARYING, AVOIDED},
    methods=_BY_TRANSFORM,
    sizes=transform.likely_states,
    cost=transform.cost_of(onset.effort),
    work=Work.ON_DEMAND,
    robustness=Robustness.LAST_RESORT,
    advice=_INVERSION_ADVICE,
)
TRANSFORM_WITH_REGIMES = Solver(
    name="the transform (slabs between the thresholds)",
    serves={
        TransientProblem: Service(faint_noise.around(transform.content_with_regimes), _CONTENT),
        PassageProblem: Service(faint_noise.around(transform.passage_with_regimes), _PASSAGE),
    },
    handles={BUFFER, LEVEL, VARYING, AVOIDED, REGIMES, NOISE},
    needs={REGIMES, NOISE},
    methods=_BY_TRANSFORM,
    cost=transform.cost_with_regimes,
    work=Work.ON_DEMAND,
    advice=_INVERSION_ADVICE,
)

# The long run.

CLOSED_FORM = Solver(
    name="the closed form",
    serves={
        StationaryProblem: Service(from_problem(closed_forms.solve), _LONG_RUN | _OVERFLOW),
        DelayProblem: Service(from_problem(delay.by_closed_form), _LONG_RUN),
    },
    handles={INFINITE},
    declines=stationary.closed_form_declines,
    robustness=Robustness.BEST,
)
BALANCE = Solver(
    name="the balance of flow",
    serves={StationaryProblem: Service(from_problem(balance.solve), {"shortfall"})},
    handles={INFINITE, features.MANY, VARYING, SCHEDULE},
    methods=(NoneType, Doubling, Recurrence),
    robustness=Robustness.BEST,
)
UNBUFFERED = Solver(
    name="the mean excess of the rates",
    serves={
        StationaryProblem: Service(from_problem(balance.without_buffer), {"loss", "shortfall"})
    },
    handles={BUFFER, VARYING, SCHEDULE},
    needs={SCHEDULE},
    declines=lambda facts: None if grid.has_no_buffer_to_cover(facts) else "needs a buffer of 0",
    robustness=Robustness.BEST,
)
DOUBLING = Solver(
    name="doubling",
    serves={
        StationaryProblem: Service(
            from_problem(phase_type.solve), _LONG_RUN | _OVERFLOW | {"joint_sf"}
        ),
        DelayProblem: Service(from_problem(delay.by_doubling), _LONG_RUN),
    },
    handles={VARYING},
    methods=_BY_DOUBLING,
    cost=stationary.cost_of_doubling,
)
CLASS_MODES = Solver(
    name="the sum of the classes' modes",
    serves={
        StationaryProblem: Service(classes.content, _LONG_RUN | _OVERFLOW | {"shortfall"}),
        DelayProblem: Service(classes.delay, _LONG_RUN),
    },
    handles={BUFFER, features.MANY},
    declines=classes.declines,
    sizes=classes.sizes,
    unit="times the usual panels",
    cost=classes.cost,
    work=Work.ON_A_GRID,
    advice="Loosen the tolerance, or use bound_sf.",
)
CLASS_MODES_BY_STATE = dataclasses.replace(
    CLASS_MODES, serves={StationaryProblem: Service(classes.content_by_state, {"joint_sf"})}
)
FINITE_BUFFER = Solver(
    name="doubling of slabs",
    serves={
        StationaryProblem: Service(from_problem(finite_buffer.solve), _LONG_RUN | _CONTENT),
        DelayProblem: Service(from_problem(delay.by_slabs), _LONG_RUN),
    },
    handles={BUFFER, VARYING},
    needs={BUFFER},
    declines=stationary.slabs_decline,
    methods=_BY_DOUBLING,
    cost=stationary.cost_of_slabs,
)
TABLE = Solver(
    name="the recurrence (Table 1)",
    serves={
        StationaryProblem: Service(from_problem(table1.solve), _LAW | _OVERFLOW | {"joint_sf"})
    },
    handles={VARYING},
    declines=stationary.table_declines,
    methods=(Recurrence,),
    sizes=stationary.table_sizes,
    unit="steps",
    cost=stationary.cost_of_table,
    advice="Raise max_steps, or use Doubling().",
)
PAIRS = Solver(
    name="doubling on pairs of states",
    serves={DelayProblem: Service(stationary.delay_by_pairs, _LONG_RUN)},
    handles={features.VARYING_DELAY},
    needs={features.VARYING_DELAY},
    cost=stationary.cost_of_pairs,
)
SLABS_WITH_REGIMES = Solver(
    name="slabs between the thresholds",
    serves={
        StationaryProblem: Service(faint_noise.around(with_regimes.solve), _LONG_RUN | _CONTENT),
        DelayProblem: Service(stationary.delay_with_regimes, _LONG_RUN),
    },
    handles={BUFFER, VARYING, features.VARYING_DELAY, REGIMES, NOISE},
    needs={REGIMES, NOISE},
    declines=stationary.regimes_decline,
    methods=_BY_DOUBLING,
    cost=stationary.cost_with_regimes,
    advice="If it is NaN, the regimes can trap the content at more than one level, so that the "
    "long run depends on the start: ask for a transient law.",
)
LOW_CLASS = Solver(
    name="the transform of a low class",
    serves={
        StationaryProblem: Service(from_problem(low_class.content), _LONG_RUN | _OVERFLOW),
        DelayProblem: Service(from_problem(low_class.delay), _LONG_RUN),
    },
    handles={features.PRIORITY},
    needs={features.PRIORITY},
    cost=transform.cost_of_low_class,
    work=Work.ON_DEMAND,
)
SPELLS = Solver(
    name="the chain while it stays at that end",
    serves={SpellProblem: Service(from_problem(spells.solve), _LAW)},
    handles={BUFFER, VARYING, REGIMES},
)

# Any time.

TRUNCATION = Solver(
    name="truncation",
    serves={
        TransientProblem: Service(truncation.build, _CONTENT),
        PassageProblem: Service(truncation.build, _PASSAGE),
        StationaryProblem: Service(truncation.build, _LONG_RUN | _CONTENT),
        DelayProblem: Service(truncation.build, _LONG_RUN),
    },
    handles={BUFFER, LEVEL, INFINITE, AVOIDED, VARYING, features.VARYING_DELAY},
    needs={INFINITE},
    declines=truncation.declines,
    methods=(object,),  # each of its finite problems gets a plan of its own, by the user's method
    sizes=truncation.sizes,
    unit="levels",
    work=Work.ON_DEMAND,
    advice="The chain may have been cut too early: see max_levels.",
)
SHIFTS = Solver(
    name="exact shifts of a fine grid",
    serves={
        TransientProblem: Service(shifts.build, _CONTENT),
        StationaryProblem: Service(shifts.build, _LONG_RUN | _CONTENT),
        CycleSpellProblem: Service(shifts.build_spells, _LAW | {"spell_rate"}),
    },
    handles={BUFFER, LEVEL, VARYING, SCHEDULE, features.PHASES},
    needs={SCHEDULE},
    declines=shifts.declines,
    sizes=shifts.sizes,
    unit="cells",
    cost=shifts.cost,
    work=Work.ON_A_GRID,
    robustness=Robustness.BEST,
    advice=_GRID_ADVICE,
)
GRID = Solver(
    name="the grid of levels",
    serves={
        TransientProblem: Service(grid.build_content, _CONTENT),
        PassageProblem: Service(grid.build_passage, _PASSAGE),
        StationaryProblem: Service(grid.build_content, _LONG_RUN | _CONTENT),
        CycleSpellProblem: Service(grid.build_spells, _LAW | {"spell_rate"}),
    },
    handles={BUFFER, LEVEL, VARYING, AVOIDED, SCHEDULE, features.PHASES, features.INITIAL_LAW},
    needs={SCHEDULE, features.INITIAL_LAW},
    declines=grid.declines,
    sizes=grid.sizes,
    unit="cells",
    cost=grid.cost,
    work=Work.ON_A_GRID,
    advice=_GRID_ADVICE,
)
# Where a passage's law is smooth, the grid above is far better. So shifts get only its misses.
PASSAGE_BY_SHIFTS = dataclasses.replace(
    SHIFTS,
    serves={PassageProblem: Service(shifts.build_passage, _TAILS | {"ever", "never"})},
    handles={BUFFER, LEVEL, VARYING, AVOIDED, SCHEDULE, features.INITIAL_LAW},
    declines=shifts.declines_retry,
    robustness=Robustness.LAST_RESORT,
)
ALL_PHASES_BY_SHIFTS = Solver(
    name="exact shifts of a fine grid, from each phase",
    serves={OutageProblem: Service(outage.BY_SHIFTS.build, _OUTAGE)},
    handles={BUFFER, LEVEL, VARYING, SCHEDULE},
    needs={SCHEDULE},
    declines=outage.shifts_decline,
    sizes=outage.BY_SHIFTS.sizes,
    unit="cells",
    cost=outage.BY_SHIFTS.cost,
    work=Work.ON_A_GRID,
    robustness=Robustness.BEST,
    advice=_OUTAGE_ADVICE,
)
ALL_PHASES = Solver(
    name="the grid of levels, from each phase",
    serves={OutageProblem: Service(outage.BY_STEPS.build, _OUTAGE)},
    handles={BUFFER, LEVEL, VARYING, SCHEDULE},
    sizes=outage.BY_STEPS.sizes,
    unit="cells",
    cost=outage.BY_STEPS.cost,
    work=Work.ON_A_GRID,
    advice=_OUTAGE_ADVICE,
)

CATALOGUE = tuple(row for row in list(globals().values()) if isinstance(row, Solver))
"""All the rows above. Of two that cost the same, the earlier is chosen."""
