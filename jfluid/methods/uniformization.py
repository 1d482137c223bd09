"""A chain in continuous time, as one that steps at the ticks of a Poisson clock of rate λ."""

import numpy as np
from jaxtyping import Int

from jfluid.methods.row import Uniformized
from jfluid.models.generator import Links
from jfluid.numerics.arrays import ByState, ByTime, Number
from jfluid.numerics.tracing import backend, constant


def uniform_rate(exits: ByState, t: ByTime) -> Number:
    """λ. Any λ above the exit rates is exact, so it is a constant, and at least 1 / t."""
    exits, t = constant(exits), constant(t)
    xp = backend(exits, t)
    horizon = xp.max(t, initial=0.0)
    return xp.maximum(exits.max(), 1 / xp.where(horizon > 1e-300, horizon, 1.0))


def uniformize(links: Links, rate: Number, kept: Int[np.ndarray, " kept"]) -> Uniformized:
    """P = I + Q / λ on the kept states. What jumps to the others is lost."""
    xp = backend(links, rate)
    stay = 1 - links.out.sum(0)[kept] / rate
    if links.other is None:
        matrix = links.into[np.ix_(kept, kept)] / rate + xp.diag(stay)
        return Uniformized(None, matrix, matrix.T)
    number = np.full(links.other.shape[1], -1)
    number[kept] = np.arange(len(kept))
    other = number[np.asarray(links.other)[:, kept]]
    into, out = (xp.where(other < 0, 0.0, r[:, kept] / rate) for r in (links.into, links.out))
    other = np.vstack([number[kept], np.maximum(other, 0)])
    return Uniformized(other, xp.vstack([stay, into]), xp.vstack([stay, out]))


def per_unit_of_content(links: Links, net: ByState) -> tuple[Uniformized, Number]:
    """The chain with the generator |R|⁻¹Q, uniformized, and its λ."""
    speed = abs(net)
    origin = speed[:, None] if links.other is None else speed[links.other]
    links = Links(links.other, links.into / origin, links.out / speed)
    rate = constant(links.out).sum(0).max() + 1e-300
    return uniformize(links, rate, np.arange(len(net))), rate
