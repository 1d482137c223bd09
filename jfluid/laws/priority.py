"""Classes of traffic that share a server, in a strict order."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, PyTree

from jfluid.jaxtools.arrays import ByState, absolute
from jfluid.jaxtools.tracing import backend, concrete_value, peek
from jfluid.laws.delay import delay
from jfluid.laws.law import valid_only_if
from jfluid.laws.stationary import LimitingLaw, StationaryLaw, require_stable, stationary
from jfluid.methods.core.questions import DelayProblem, StationaryProblem
from jfluid.methods.core.solution import SIX_DIGITS
from jfluid.models import checks
from jfluid.models.chain import Chain, ProductChain, outer_sum
from jfluid.models.checks import Flag
from jfluid.models.generator import without_diagonal
from jfluid.models.queue import FluidQueue, system_of
from jfluid.models.source import AnySource, Model, chain_of, check
from jfluid.models.system import System, as_finite
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import start
from jfluid.support.limits import MAX_STATES

_SAME_RATE = 1e-12
_IF_UNSTABLE = "Raise the capacity."


def priority(
    sources: Sequence[AnySource],
    capacity: ArrayLike,
    *,
    of: str = "content",
    same_chain: bool = False,
) -> tuple[LimitingLaw, ...]:
    """The stationary law of each class, if a class is served only when no higher one needs to be.

    Each class has an unlimited buffer of its own, and is served in the order of arrival.

    Args:
        sources: A source with finitely many states for each class, the highest first.
        capacity: That of the server, which is constant.
        of: "content" is what a class's buffer holds, and "delay" the time that its drops wait.
        same_chain: The sources follow one chain, whose generator they share. If not, they are
            independent.

    Example:
        >>> laws = jf.priority([jf.OnOff(2, 0.5, 1.0)] * 2, capacity=1.5, same_chain=True)
        >>> [round(float(law.mean()), 3) for law in laws]
        [0.059, 6.163]
    """
    if of not in ("content", "delay"):
        raise ValueError(f"of must be 'content' or 'delay', but is {of!r}.")
    chains = _chains(sources)
    if isinstance(capacity, Model) or np.ndim(capacity):
        raise ValueError("priority needs one constant capacity, and no list, source or schedule.")
    first = FluidQueue(sources[0], capacity)
    valid = check(first) & (_check_shared(chains) if same_chain else True)
    if not same_chain:
        checks.require_states(math.prod(c.states for c in chains), "The classes together")
    laws = list[LimitingLaw]()
    inputs = (tuple(sources), first)
    for k, source in enumerate(sources):
        try:
            valid &= check(source)
            if k == 0:
                require_stable(system_of(first), _IF_UNSTABLE)
                law = (delay if of == "delay" else stationary)(first)
            else:
                own, ahead = _with_higher(chains[: k + 1], same_chain)
                system = dataclasses.replace(system_of(first), source=own)
                law = low_class(system, ahead, of, inputs)
        except ValueError as error:
            raise ValueError(f"Class {k}{', with those above it' * bool(k)}: {error}") from None
        laws.append(valid_only_if(law, valid))
    return tuple(laws)


def low_class(system: System, ahead: ByState, of: str, inputs: PyTree) -> LimitingLaw:
    """The law of a class that is served after others, whose input rates are `ahead`."""
    own = as_finite(system.source)
    question = DelayProblem if of == "delay" else StationaryProblem
    facts = Facts(question(system, ahead=ahead), None, SIX_DIGITS)
    plan = choose(facts)  # before the load, which for a large chain takes long
    together = dataclasses.replace(system, source=own.with_rates(ahead + own.rates()))
    valid = require_stable(together, _IF_UNSTABLE)
    if of == "delay":
        mean = own.mean_rate()
        valid &= checks.require(mean, "Its mean input rate", lambda r: r > 0, "above 0 for a delay")
    kind = LimitingLaw if of == "delay" else StationaryLaw
    return kind(start(facts, plan), backend(valid).reshape(valid, 1), inputs)


def _chains(sources: Sequence[AnySource]) -> list[Chain]:
    if not isinstance(sources, list | tuple) or not sources:
        raise ValueError("sources must be a list, with a source for each class, the highest first.")
    chains = []
    for k, source in enumerate(sources):
        chain = chain_of(source) if isinstance(source, AnySource) else None
        if not isinstance(chain, Chain):
            raise ValueError(
                f"priority needs sources with finitely many states, up to {MAX_STATES:,}, and no "
                f"schedule or regimes, but sources[{k}] is a {type(source).__name__}."
            )
        chains.append(chain)
    return chains


def _check_shared(chains: list[Chain]) -> Flag:
    valid: Flag = True
    first = peek(without_diagonal(chains[0].generator()))
    for k, chain in enumerate(chains[1:], 1):
        own = peek(without_diagonal(chain.generator()))
        is_same = own.shape == first.shape and (absolute(own - first) <= _SAME_RATE * first).all()
        if concrete_value(is_same) is not None and not is_same:
            raise ValueError(
                f"With same_chain, all sources need one generator, but that of sources[{k}] is not "
                "that of sources[0]."
            )
        valid = valid & is_same
    return valid


def _with_higher(chains: list[Chain], same_chain: bool) -> tuple[Chain, ByState]:
    """Return the chain of all these classes with the last one's rates, and the others' rates."""
    *higher, own = (chain.rates() for chain in chains)
    if same_chain:
        return chains[0].with_rates(own), sum(higher, np.zeros(len(own)))
    rates = outer_sum([*(np.zeros(len(h)) for h in higher), own])
    return ProductChain(tuple(chains), rates), outer_sum([*higher, np.zeros(len(own))])
