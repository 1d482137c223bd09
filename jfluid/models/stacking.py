"""Several sources or capacities as one, so that many compile as fast as two."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Float

from jfluid.jaxtools.arrays import AnyArray, Numbers
from jfluid.jaxtools.tracing import backend, on_host
from jfluid.models import checks
from jfluid.models.chain import Chain
from jfluid.models.checks import Flag
from jfluid.models.finite import OnOff, Source
from jfluid.models.generator import check_transition_rates
from jfluid.models.many import as_matrix_source
from jfluid.models.source import AnySource, Model, chain_of
from jfluid.models.timeline import Stack
from jfluid.support.limits import MAX_STATES, require_memory

Stacked = OnOff | Source | Float[AnyArray, "values *states"]


def check_values(values: Stacked, count: int, each: str, because: str) -> Flag:
    """There must be `count` of them, `because` of what the message then says."""
    if isinstance(values, AnySource):
        fields = (f.name for f in dataclasses.fields(values) if f.name != "n")
        named = {f"values.{name}": getattr(values, name) for name in fields}
    else:
        named = {"values": values}
    valid: Flag = True
    for name, array in named.items():
        shape = np.shape(array)
        is_matrix = name.endswith("generator")
        if len(shape) < 1 + is_matrix + isinstance(values, Source):
            raise ValueError(f"values must be a list, with one value for each {each}.")
        if shape[0] != count:
            raise ValueError(f"{because}, but {shape[0]} values.")
        require = check_transition_rates if is_matrix else checks.require_non_negative
        valid &= require(array, name)
    return valid


def stack_of(values: Stacked) -> Stack:
    """Their plain arrays."""
    if not isinstance(values, AnySource):
        return Stack(None, values)
    if isinstance(values, Source):
        jumps = on_host(values.generator) * (1 - np.eye(values.rates.shape[1]))
        rates = values.rates
    else:
        on = np.arange(values.n + 1.0)
        _require_room(len(values.peak), len(on))
        jumps = on_host(values.turn_on)[:, None, None] * np.diag(on[:0:-1], 1)
        jumps += on_host(values.turn_off)[:, None, None] * np.diag(on[1:], -1)
        rates = on_host(values.peak)[:, None] * on
    return Stack(jumps - jumps.sum(2, keepdims=True) * np.eye(jumps.shape[1]), rates)


def _require_room(count: int, states: int) -> None:
    require_memory(16 * count * states**2, f"A list of {count:,} values of {states:,} states")


def stacked(values: Sequence[AnySource] | OnOff | Source | Numbers, each: str) -> Stacked:
    """One source, or one array, whose numbers have a first axis for `each` of something."""
    if type(values) in (OnOff, Source):
        return cast(Stacked, values)
    if isinstance(values, Model):
        raise ValueError(f"values must be a list, with one value for each {each}.")
    if isinstance(values, list | tuple) and any(isinstance(value, Model) for value in values):
        return _stacked_sources(values)
    if isinstance(values, list | tuple) and values:
        rows = [checks.as_floats(value, f"values[{k}]") for k, value in enumerate(values)]
        shape = max((value.shape for value in rows), key=len)
        xp = backend(rows)
        for k, value in enumerate(rows):
            if value.shape not in ((), shape):
                raise ValueError(f"values[{k}] has shape {value.shape}, but another has {shape}.")
        values = xp.stack([xp.broadcast_to(value, shape) for value in rows])
    return checks.as_floats(values, "values")


def _stacked_sources(values: Sequence[AnySource]) -> OnOff | Source:
    """Sources of one kind keep their parameters. Others become matrices."""
    chains = []
    for k, value in enumerate(values):
        chain = chain_of(value) if isinstance(value, AnySource) else None
        if not isinstance(chain, Chain):
            raise ValueError(
                f"values must be all sources with finitely many states, up to {MAX_STATES:,}, or "
                f"all capacities, but values[{k}] is a {type(value).__name__}."
            )
        chains.append(chain)
        if chain.states != chains[0].states:
            raise ValueError(
                f"values[{k}] has {chain.states} states, but values[0] has {chains[0].states}. "
                "The chain keeps its state at a change, so all need the same number."
            )
    _require_room(len(chains), chains[0].states)
    if not any(all(type(value) is kind for value in values) for kind in (OnOff, Source)):
        values = [as_matrix_source(value) for value in values]
    return jax.tree.map(lambda *each: backend(each).stack([on_host(a) for a in each]), *values)
