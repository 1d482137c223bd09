"""The ways to spread n alike items over some states. An *occupancy* is the count in each state.

They are numbered from all items in the first state to all in the last, as words in a dictionary.
With two states, the number of an occupancy is thus the count in the second.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Occupancies = Int[np.ndarray, "occupancies states"]
ByMove = Int[np.ndarray, " moves"]


class SingleMoves(NamedTuple):
    """Each way for one item to leave state i for another state j."""

    before: ByMove  # the number of the occupancy
    after: ByMove
    i: ByMove
    j: ByMove


def count(states: int, n: int) -> int:
    return math.comb(n + states - 1, states - 1)


@functools.lru_cache(64)
def listed(states: int, n: int) -> Occupancies:
    """All the occupancies, in order."""
    rows = np.zeros((1, 0), int)
    left = np.array([n])
    for _ in range(states - 1):
        # Each row so far goes on with every count from the items that it has left, down to 0.
        parent = np.repeat(np.arange(len(left)), left + 1)
        left_after = np.arange(len(parent)) - np.searchsorted(parent, parent)
        rows = np.column_stack([rows[parent], left[parent] - left_after])
        left = left_after
    return np.column_stack([rows, left])


def number_of(occupancies: Occupancies, n: int) -> Int[np.ndarray, " occupancies"]:
    """The inverse of `listed`. An earlier one first differs by having more in some state."""
    states = occupancies.shape[1]
    further_on = n - occupancies.cumsum(1)
    numbers = np.zeros(len(occupancies), int)
    for state in range(states - 1):
        earlier = np.array([0] + [count(states - state, items) for items in range(n)])
        numbers += earlier[further_on[:, state]]
    return numbers


@functools.lru_cache(64)
def moves(states: int, n: int) -> SingleMoves:
    occupancies = listed(states, n)
    before, i, j = np.nonzero((occupancies > 0)[:, :, None] & ~np.eye(states, dtype=bool))
    unit = np.eye(states, dtype=np.int32)
    after = number_of(occupancies.astype(np.int32)[before] - unit[i] + unit[j], n)
    return SingleMoves(before, after, i, j)


def log_arrangements(states: int, n: int) -> Float[np.ndarray, " occupancies"]:
    """The logarithm of each multinomial coefficient, n! / Π counts!."""
    log_factorials = np.array([math.lgamma(k + 1) for k in range(n + 1)])
    return log_factorials[n] - log_factorials[listed(states, n)].sum(1)
