"""Setting up the modes of many reversible classes."""

import dataclasses
import functools
import math

import numpy as np

from jfluid.jaxtools.arrays import Flags, padded_size
from jfluid.jaxtools.tracing import (
    backend,
    concrete_value,
    constant,
    constants,
    eager_if_concrete,
    is_abstract,
)
from jfluid.methods.classes import amplitudes, law, modes, spectra
from jfluid.methods.classes.panels import NODES, Panels
from jfluid.methods.core.problem import Job
from jfluid.models.chain import Chain, outer_sum
from jfluid.models.classes import ManySources, SourceClass, classes_of, states_of
from jfluid.models.parts import FEW_STATES
from jfluid.models.timeline import rounded_net
from jfluid.solve import features
from jfluid.solve.facts import Facts
from jfluid.solve.setup.stationary import cost_of_slabs
from jfluid.solve.solver import Cost
from jfluid.support.limits import MAX_BYTES, MAX_CLASS_STATES, lack_of_memory

_MOST_IMBALANCE = 1e-10  # of the flows between two states, in a chain that counts as reversible
_FINENESSES = 1, 2, 5
# Solving again after a miss triples the time. So a long job starts with a margin, which makes its
# error some fifty times smaller: that falls as the 18th power of a panel's width.
_LONG_JOB_SECONDS = 10.0
_MARGIN = 1.25
_MOST_PANELS = 256
_TRACED_PANELS = 48
_USUAL_PANELS = 6
_SHARED_PANELS = 16
_SMALL_PANEL = 2**21  # floats

_LEAST_SECONDS = 0.1
_USUAL_PRODUCTS = 30  # with the matrix of all modes
_SECONDS_PER_TERM = 6e-11  # of a matrix product
_SECONDS_PER_LABEL = 2e-9  # at each node
_SECONDS_PER_CUBE = 1e-9  # of the states of a class, for its eigenvectors
_FLOATS_TO_FIND = 3 * NODES  # for each label, at one end at a time
_FLOATS_PER_LABEL = 2 * NODES + amplitudes.GMRES_STEPS + 20


def _classes(facts: Facts) -> tuple[SourceClass, ...]:
    source = facts.problem.system.source
    return classes_of(source) if isinstance(source, Chain | ManySources) else ()


def _ends(facts: Facts) -> int:
    return 1 + (features.BUFFER in facts.features)


def _is_reversible(each: SourceClass) -> Flags:
    if each.one.states <= 2:
        return np.array(True)
    return spectra.imbalance(constants(each.arrays())) <= _MOST_IMBALANCE


def declines(facts: Facts) -> str | None:
    classes = _classes(facts)
    states = states_of(classes)
    if sum(each.n for each in classes) < 2 or states <= FEW_STATES:
        return f"is for independent sources with over {FEW_STATES} states together"
    if states > MAX_CLASS_STATES:
        return (
            f"takes up to {MAX_CLASS_STATES:,} states, and these sources have about "
            f"1e{math.log10(states):.0f} together"
        )
    can_double = facts.states and not lack_of_memory(cost_of_slabs(facts, facts.states).floats)
    if facts.quantity == "joint_sf" and can_double:
        return "gives fewer digits of a rare state than doubling does"
    if facts.quantity == "joint_sf" and facts.states not in (0, states):
        return "gives no law by state for copies of a source that has parts"
    for number, each in enumerate(classes):
        is_reversible = concrete_value(_is_reversible(each))
        if is_reversible is not None and not is_reversible:
            return f"needs detailed balance, which the chain of class {number} lacks"
        if is_reversible is None and can_double and each.one.as_birth_death() is None:
            return f"needs detailed balance, which the traced chain of class {number} may lack"
    return None


def sizes(facts: Facts) -> list[int]:
    """How many times as fine as usual the panels are."""
    return list(_FINENESSES if facts.sees_errors else _FINENESSES[:1])


def _block_sizes(classes: tuple[SourceClass, ...]) -> list[int]:
    each = [own.states for own in classes]
    return [math.prod(each[k] for k in block) for block in modes.blocks_of(each)]


def _floats_per_panel(facts: Facts) -> int:
    """The left and the right vectors, and a copy on the way."""
    return 3 * _ends(facts) * NODES * sum(size**2 for size in _block_sizes(_classes(facts)))


def cost(facts: Facts, fineness: int) -> Cost:
    """A finer layout takes only the panels that fit in memory."""
    classes = _classes(facts)
    labels = _ends(facts) * states_of(classes)
    blocks = _block_sizes(classes)
    per_product = labels * (_SECONDS_PER_LABEL + _SECONDS_PER_TERM * sum(blocks))
    per_node = _USUAL_PRODUCTS * per_product + _SECONDS_PER_CUBE * sum(n**3 for n in blocks)
    floats = _FLOATS_PER_LABEL * labels + _FLOATS_TO_FIND * states_of(classes)
    floats += _USUAL_PANELS * _floats_per_panel(facts)
    return Cost(_LEAST_SECONDS + fineness * _USUAL_PANELS * NODES * per_node, floats)


def _panels(facts: Facts, fineness: int) -> Panels:
    """Where the classes are concrete, there is room for few panels that are not used."""
    classes = _classes(facts)
    sources = constants(tuple(each.arrays() for each in classes))
    fitting = max(MAX_BYTES // 8 // _floats_per_panel(facts), _USUAL_PANELS)
    most = min(_TRACED_PANELS if is_abstract(sources) else _MOST_PANELS, fitting)
    counts = tuple(each.n for each in classes)
    margin = _MARGIN if cost(facts, 1).seconds > _LONG_JOB_SECONDS else 1.0
    lay_out = eager_if_concrete(law.panels_for)
    panels = lay_out(sources, counts, _ends(facts), most, margin * fineness)
    if is_abstract(panels):
        return panels
    edges = np.asarray(panels.edges)
    used = int((edges < 1).sum(1).max())
    if _floats_per_panel(facts) < _SMALL_PANEL:  # spare ones let other models share the code
        used = padded_size(max(used, _SHARED_PANELS))
    return panels._replace(edges=edges[:, : used + 1])


def content(facts: Facts, job: Job, by_state: bool = False) -> law.ModeSum:
    classes = _classes(facts)
    system = facts.problem.system
    assert system.constant_capacity is not None
    solution = law.content(
        tuple(each.arrays() for each in classes),
        tuple(each.n for each in classes),
        _panels(facts, job.size),
        system.constant_capacity,
        system.buffer,
        keeps_modes=by_state,
    )
    # A traced chain may turn out to have no detailed balance.
    flags = [_is_reversible(each) for each in classes]
    if not is_abstract(flags):
        return solution
    xp = backend(flags)
    return dataclasses.replace(
        solution, doubt=xp.where(xp.stack(flags).all(), solution.doubt, np.nan)
    )


content_by_state = functools.partial(content, by_state=True)


def delay(facts: Facts, job: Job) -> law.ModeSum:
    """A drop does not wait only if it comes in a state that sends, but does not fill."""
    rates = constant(outer_sum([each.rates() for each in _classes(facts)]))
    solution = content(facts, job)
    all_wait = ((rates == 0) | (rounded_net(rates, constant(solution.capacity)) > 0)).all()
    return law.as_drops_see(solution, all_wait)
