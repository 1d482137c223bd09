"""Classes of traffic that share a server, in a strict order."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from jfluid.laws.delay import delay
from jfluid.laws.law import valid_only_if
from jfluid.laws.stationary import LimitingLaw, StationaryLaw, require_stable, stationary
from jfluid.methods.problem import Problem
from jfluid.methods.solution import Tolerance
from jfluid.models import checks
from jfluid.models.chain import Chain, MatrixChain, ProductChain, outer_sum
from jfluid.models.checks import Flag
from jfluid.models.generator import without_diagonal
from jfluid.models.queue import FluidQueue
from jfluid.models.source import AnySource, Model, chain_of, check
from jfluid.models.system import System
from jfluid.numerics.arrays import ByState
from jfluid.numerics.tracing import backend, known, visible
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import start

_SAME_RATE = 1e-12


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
        checks.require_states(
            int(np.prod([float(c.states) for c in chains])), "The classes together"
        )
    laws: list[LimitingLaw] = []
    for k, source in enumerate(sources):
        try:
            valid &= check(source)
            if k == 0:
                laws.append(valid_only_if((delay if of == "delay" else stationary)(first), valid))
                continue
            own, ahead = _with_higher(chains[: k + 1], same_chain)
            system = System(own, first.capacity, first.buffer)
            problem = Problem("delay" if of == "delay" else "stationary", system, ahead=ahead)
            facts = Facts(problem, None, Tolerance(1e-6, 1e-18))
            plan = choose(facts)
            valid &= require_stable(
                System(_with_rates(own, ahead + own.rates()), first.capacity, first.buffer)
            )
            fits = valid
            if of == "delay":
                fits = valid & checks.require(
                    own.mean_rate(), "Its mean input rate", lambda r: r > 0, "above 0 for a delay"
                )
        except ValueError as error:
            cause = str(error).replace(", give a buffer, or ask for a transient law", "")
            raise ValueError(f"Class {k}{', with those above it' * bool(k)}: {cause}") from None
        kind = LimitingLaw if of == "delay" else StationaryLaw
        laws.append(
            kind(start(facts, plan), backend(fits).reshape(fits, 1), (tuple(sources), first))
        )
    return tuple(laws)


def _chains(sources: Sequence[AnySource]) -> list[Chain]:
    if not isinstance(sources, list | tuple) or not sources:
        raise ValueError("sources must be a list, with a source for each class, the highest first.")
    chains = [chain_of(source) if isinstance(source, AnySource) else None for source in sources]
    for k, chain in enumerate(chains):
        if not isinstance(chain, Chain):
            raise ValueError(
                "priority needs sources with finitely many states, and no schedule or regimes, "
                f"but sources[{k}] is a {type(sources[k]).__name__}."
            )
    return chains  # type: ignore[return-value]


def _check_shared(chains: list[Chain]) -> Flag:
    valid, first = True, visible(without_diagonal(chains[0].generator()))
    for k, chain in enumerate(chains[1:], 1):
        own = visible(without_diagonal(chain.generator()))
        is_same = own.shape == first.shape and (abs(own - first) <= _SAME_RATE * first).all()
        if known(is_same) is not None and not is_same:
            raise ValueError(
                f"With same_chain, all sources need one generator, but that of sources[{k}] is not "
                "that of sources[0]."
            )
        valid = valid & is_same
    return valid


def _with_rates(chain: Chain, rates: ByState) -> Chain:
    if isinstance(chain, ProductChain):
        return ProductChain(chain.parts, rates)
    return MatrixChain(chain.generator(), rates)


def _with_higher(chains: list[Chain], same_chain: bool) -> tuple[Chain, ByState]:
    """The last class on the chain of all these, and the input rates of the others."""
    *higher, own = (chain.rates() for chain in chains)
    if same_chain:
        return _with_rates(chains[0], own), sum(higher)
    rates = outer_sum([*(np.zeros(len(h)) for h in higher), own])
    return ProductChain(tuple(chains), rates), outer_sum([*higher, np.zeros(len(own))])
