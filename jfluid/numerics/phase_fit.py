"""A row of exponential phases, whose total time follows a given tail.

The phases' means fall in a geometric series. A time starts in any phase and runs through all the
later ones, so its tail is linear in where it starts. That start is fitted by non-negative least
squares, for each of some series, and the row with the fewest phases that is close enough wins.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Lengths = Float[np.ndarray, " lengths"]
AlongRow = Float[np.ndarray, " phases"]

_PHASES = 1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32
_PER_OCTAVE = 8  # lengths at which the tails are compared
_SHORTEST = 1e-3  # of those, over the mean
_HELD = 1e5  # the weight of the two equations that must hold: the total chance and the mean


class WantedTail(NamedTuple):
    mean: float
    longest: float  # the tail is followed up to here
    tail: Callable[[Lengths], Lengths]
    allowed: Callable[[Lengths], Lengths]  # the error that is close enough, at each value of it


class PhaseRow(NamedTuple):
    means: AlongRow
    start: AlongRow
    misfit: float  # the largest error, over what is allowed there
    worst: float  # the length at which that is


def _lengths(target: WantedTail) -> Float[np.ndarray, "octaves per_octave"]:
    """Each row is twice the one before, and the last length is the longest."""
    octaves = max(math.ceil(math.log2(target.longest / (_SHORTEST * target.mean))), 1)
    steps = np.arange(1 - octaves * _PER_OCTAVE, 1).reshape(octaves, _PER_OCTAVE)
    return target.longest * 2.0 ** (steps / _PER_OCTAVE)


def _tails(means: AlongRow, lengths: np.ndarray) -> Float[np.ndarray, "lengths phases"]:
    """From each phase. Squaring an exponential doubles its length."""
    from scipy.linalg import expm

    generator = np.diag(1 / means[:-1], 1) - np.diag(1 / means)
    powers = expm(lengths[0, :, None, None] * generator)
    phases = np.arange(len(means))
    tails = []
    for row in lengths:
        powers[:, phases, phases] = np.exp(-row[:, None] / means)  # squaring would lose its digits
        tails.append(powers.sum(2))
        powers = powers @ powers
    return np.concatenate(tails)


def _series(target: WantedTail, phases: int) -> Iterator[AlongRow]:
    """Equal means suit a narrow law, and a wide series a heavy tail."""
    for stretch in (1, 1.2, 1.5, 2, 3, 5):
        yield np.full(phases, stretch * target.mean / phases)
    if phases > 1:
        slowest = target.longest * np.array([1 / 40, 1 / 20, 1 / 8, 1 / 3, 1, 4])
        fastest = target.mean * np.array([3e-4, 3e-3, 0.02, 0.07, 0.2])
        for ends in itertools.product(slowest, fastest):
            yield np.geomspace(max(ends), min(ends), phases)


def _fitted(target: WantedTail, means: AlongRow, lengths: np.ndarray, wanted: Lengths) -> PhaseRow:
    from scipy.optimize import nnls

    allowed = target.allowed(wanted)
    totals = np.cumsum(means[::-1])[::-1] / target.mean  # the mean time from each phase
    tails = _tails(means, lengths)
    matrix = np.vstack([tails / allowed[:, None], _HELD * np.ones_like(means), _HELD * totals])
    sizes = np.linalg.norm(matrix, axis=0)
    right_side = np.append(wanted / allowed, [_HELD, _HELD])
    try:
        start = nnls(matrix / sizes, right_side, maxiter=50 * len(means))[0] / sizes
    except (RuntimeError, np.linalg.LinAlgError):  # it did not converge, and another series will
        return PhaseRow(means, np.ones_like(means), math.inf, 0.0)
    start /= start.sum()
    mean_ratio = start @ totals
    misfits = np.abs(tails @ start - wanted) / allowed
    first = np.flatnonzero(start)[0]
    return PhaseRow(
        means=means[first:] / mean_ratio,  # which makes the mean exact
        start=start[first:],
        misfit=misfits.max() + 1e3 * abs(math.log(mean_ratio)),
        worst=lengths.ravel()[misfits.argmax()],
    )


def fit(target: WantedTail) -> PhaseRow:
    """The shortest row with a misfit of at most 1, or else the closest. It has the exact mean."""
    lengths = _lengths(target)
    wanted = target.tail(lengths.ravel())
    rows: list[PhaseRow] = []
    for phases in _PHASES:
        rows += [_fitted(target, means, lengths, wanted) for means in _series(target, phases)]
        best = min(rows, key=lambda row: row.misfit)
        if best.misfit <= 1:
            break
    return best
