"""Regimes and noise: a slab for each band, joined at the sites between them.

A site is an end of the buffer, a threshold or the starting level. Watched only at the sites, the
queue is a Markov chain on (site, channel): it waits there, or enters a slab and leaves that again.

Without noise, a channel is a state. A state with drift μ, variance σ² and exit rate q is two, with
the speeds v± = (√(μ² + 2σ²q) ± μ) / 2 up and down, entered in the ratio v₊ : v₋. By the Wiener–Hopf
factorisation, they spend exactly as long at each level as the Brownian motion does. At a site, they
are passed on or turned back so that the density is continuous, and the flow is kept.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jfluid.jaxtools.either import jnp, lax, vmap
from jfluid.methods import ends, slabs
from jfluid.methods.slabs import Medium, Range
from jfluid.models.bands import Bands
from jfluid.models.system import System
from jfluid.numerics import mmatrix
from jfluid.numerics.products import product

_THINNER_WITH_NOISE = 32  # doublings: a variance of 1e-12 has a layer that thin at each site

Groups = str | int
"""Time is split by "state", or weighted by the powers of the level up to this one."""


def effort(system: System, points: int) -> tuple[float, int]:
    """About the nanoseconds of one solve, and the numbers that it holds."""
    count = sum(len(steps.thresholds) for steps in system.regimes if steps) + 2
    return effort_of(count, (system.states or 0) * (1 + (system.variance is not None)), points)


def effort_of(count: int, channels: int, points: int) -> tuple[float, int]:
    joints = (count + 1) * channels
    work = count * (1e5 + 40 * channels**3 + 40 * channels**2 * (points + 60)) + joints**3
    return work, 2 * count * (
        slabs.MOST_DOUBLINGS + 40
    ) * channels**2 + 6 * joints**2 + 16 * points * joints


class Channels(NamedTuple):
    """Those of one slab. With noise, the first half go up in a noisy state, and the rest down."""

    medium: Medium
    is_noisy: Bool[Array, " channels"]


def _channels(
    generator: Float[Array, "states states"],
    net: Array,
    variance: Array | None,
    s: Array,
    length: Array,
) -> Channels:
    jumps = mmatrix.off_diagonal(generator)
    if variance is None:
        return Channels(Medium(jumps, s, net), jnp.zeros(len(net), bool))
    is_noisy, exits = variance > 0, jumps.sum(1)
    variance = jnp.where(is_noisy, variance, 1)
    # Any q will do, if the difference from the true one is a jump to the same state.
    q = exits + jnp.abs(s)
    q = lax.stop_gradient(jnp.where(q > 1e-100, q, net**2 / variance + variance / length**2))
    fast = (jnp.sqrt(net**2 + 2 * variance * q) + jnp.where(net > 0, net, -net)) / 2
    slow = variance * q / (2 * fast)
    rise, fall = jnp.where(net > 0, fast, slow), jnp.where(net > 0, slow, fast)
    shares = jnp.where(is_noisy, jnp.stack([rise, fall]) / (rise + fall), np.array([[1.0], [0.0]]))
    links = jnp.tile(jumps + jnp.diag(is_noisy * (q - exits - s)), (2, 2)) * shares.ravel()
    # The second channel of a state with no noise is never entered.
    speeds = jnp.where(is_noisy, jnp.stack([rise, -fall]), jnp.stack([net, -jnp.abs(net)]))
    return Channels(Medium(links, s, speeds.ravel()), jnp.tile(is_noisy, 2))


class _Routes(NamedTuple):
    """From each channel at a site, and last from a start there. A waiting one's are rates."""

    stay: Inexact[Array, "channels+1 channels"]
    up: Inexact[Array, "channels+1 channels"]
    down: Inexact[Array, "channels+1 channels"]
    waits: Bool[Array, " channels"]
    absorbed: Inexact[Array, " channels"]


def _routes(
    is_noisy: Array, generator: Array, below: Array, above: Array, start: Array, absorbs: Array
) -> _Routes:
    """`below` and `above` are the channels' net rates."""
    states, size = len(generator), len(below)
    rises = (below >= 0) & (above > 0)
    # A rate of 0 enters the slab below, for its derivative, unless it may have to rise from here.
    is_held = (below > 0) | ((below == 0) & (rises & (below == 0)).any())
    waits, falls = is_held & ~rises & ~is_noisy & ~absorbs, ~is_held & ~rises
    same, other, absorbed = np.eye(size), np.roll(np.eye(size), states, 1), absorbs * jnp.ones(size)
    up, down = (flags[:, None] * same * ~absorbs for flags in (rises, falls))
    enter_up, enter_down = (flags * same[:states] for flags in (rises, falls))
    if size > states:
        is_first, noisy = np.arange(size) < states, is_noisy[:, None]
        # For a channel that arrives: its own speed, that of the way on, and that of the way back.
        own, on = (
            jnp.where(is_noisy, jnp.abs(jnp.where(is_first, a, b)), 1)
            for a, b in ((below, above), (above, below))
        )
        back = jnp.where(is_noisy, jnp.abs(jnp.roll(jnp.where(is_first, above, below), states)), 0)
        passed = jnp.where(absorbs, 1, on / (on + back)) * (own + back) / own
        turned = jnp.where(absorbs, -1, (own - on) / (on + back)) * back / own
        onward, backward = (passed * ~absorbs)[:, None] * same, turned[:, None] * other
        up = jnp.where(noisy, jnp.where(is_first[:, None], onward, backward), up)
        down = jnp.where(noisy, jnp.where(is_first[:, None], backward, onward), down)
        enter_up = jnp.where(
            noisy[:states], (on / (on + back))[:states, None] * same[:states], enter_up
        )
        enter_down = jnp.where(
            noisy[:states], (back / (on + back))[:states, None] * other[:states], enter_down
        )
        absorbed = absorbed * passed
    jumps = jnp.tile(mmatrix.off_diagonal(generator), (size // states, 1)) * waits[:, None]
    entered = jnp.vstack([jumps, start])
    stay = jnp.pad(entered, [(0, 0), (0, size - states)]) * waits
    up, down = (
        jnp.pad(a, [(0, 1), (0, 0)]) + product(entered, b)
        for a, b in ((up, enter_up), (down, enter_down))
    )
    return _Routes(stay, up, down, waits, absorbed)


class Pile(NamedTuple):
    """The slabs, from the bottom. Two sites at one level have an empty slab between them."""

    bands: Bands
    edges: Float[Array, " sites"]
    band: Array  # of each slab
    channels: Channels  # stacked

    @property
    def most(self) -> int:
        return slabs.MOST_DOUBLINGS + _THINNER_WITH_NOISE * (self.bands.variance is not None)

    def spans(self, groups: Groups) -> Range:
        is_open = self.edges[1:] == jnp.inf
        thickness = jnp.where(is_open, 1, jnp.where(is_open, 0, self.edges[1:]) - self.edges[:-1])
        # Above 0, a rate of 0 passes through an empty slab, or its derivative would have no digits.
        medium = self.channels.medium
        passes = ((thickness == 0) & (self.edges[1:] > 0))[:, None] & (medium.net == 0)
        medium = medium._replace(
            net=jnp.where(
                passes, -1e20 * (1 + lax.stop_gradient(jnp.abs(medium.net).max())), medium.net
            )
        )
        return lax.map(
            lambda row: slabs.build(row[0], row[1], groups, self.most, row[2]),
            (medium, thickness, is_open),
        )


def pile_of(
    bands: Bands, s: Array, levels: Float[Array, " levels"], low: Array, high: Array
) -> Pile:
    """With a site at each threshold and each of the levels, from `low` to `high`."""
    inner = jnp.concatenate([levels, bands.thresholds])
    inner = inner[jnp.argsort(inner)] if len(levels) else inner
    edges = jnp.hstack(
        [low, jnp.where(inner < low, low, jnp.where(inner > high, high, inner)), high]
    )
    # An empty slab at 0 is like what lies above it, but for the states that rest in it.
    is_floor = edges[1:] <= 0
    band = jnp.where(is_floor, bands.above(jnp.zeros(())), bands.at(edges[1:]))
    net, length = bands.net()[band], jnp.where(edges < jnp.inf, edges, 0).max()
    rests = (
        is_floor[:, None] & (net == 0) & (True if bands.variance is None else bands.variance == 0)
    )
    generators = jnp.where(rests[..., None], bands.generators[0], bands.generators[band])
    length = lax.stop_gradient(jnp.where(length > 0, length, 1e100))
    each = functools.partial(_channels, variance=bands.variance, s=s, length=length)
    return Pile(bands, edges, band, vmap(each)(generators, jnp.where(rests, 0, net)))


class Occupation(NamedTuple):
    """Where the time is spent: in the long run, or as a transform."""

    pile: Pile
    spans: Range
    visits: Inexact[Array, "sites channels"]  # the arrivals, or the time of a channel that waits
    waiting: Inexact[Array, "sites channels"]
    entering: Inexact[Array, "slabs channels"]
    absorbed: Inexact[Array, ""]

    def inside(self) -> Inexact[Array, "slabs groups"]:
        return (self.entering[..., None] * self.spans.time).sum(1)

    def by_state(self, each: Inexact[Array, "*b channels"]) -> Inexact[Array, "*b states"]:
        return each.reshape(*each.shape[:-1], -1, self.pile.bands.rates.shape[1]).sum(-2)

    def at(self, quantity: str, x: Float[Array, " points"]) -> Inexact[Array, "points groups"]:
        """ "sf", "cdf" or "pdf"; or "joint", if time is split by state."""
        edges, inside = self.pile.edges, self.inside()
        offsets = x - edges[:-1, None]
        is_below = offsets < 0
        is_past = (x >= edges[1:, None]) | (
            (edges[1:, None] == jnp.inf) & (offsets >= self.spans.thickness[:, None])
        )
        rows = (
            self.pile.channels.medium.up,
            self.spans,
            self.entering,
            jnp.where(is_below | is_past, 0, offsets),
        )
        reading = lax.map(lambda row: slabs.read(*row), rows)
        if quantity == "pdf":
            return jnp.where((is_below | is_past)[..., None], 0, reading.density).sum(0)
        is_all, is_none, part, counts = is_below, is_past, reading.above, x < edges[:, None]
        if quantity == "cdf":
            is_all, is_none, part, counts = is_past, is_below, reading.below, ~counts
        part = jnp.where(is_all[..., None], inside[:, None], jnp.where(is_none[..., None], 0, part))
        waiting = jnp.where(edges[:, None] < jnp.inf, self.waiting, 0)
        waiting = waiting if quantity == "joint" else waiting.sum(1, keepdims=True)
        value = part.sum(0) + jnp.where(counts[..., None], waiting[:, None], 0).sum(0)
        return self.by_state(value) if quantity == "joint" else value

    def moment(self) -> Inexact[Array, ""]:
        """Of the order by which time is weighted."""
        edges, inside = jnp.where(self.pile.edges < jnp.inf, self.pile.edges, 0), self.inside()
        raised = vmap(slabs.raised)(inside, edges[:-1])[:, -1]
        return raised.sum() + edges ** (inside.shape[1] - 1) @ self.waiting.sum(1)

    def mean_of(self, rates: Float[Array, "bands states"]) -> Inexact[Array, ""]:
        """If time is split by state. A threshold that holds the content mixes its two bands."""
        pile, (bands, edges, *_) = self.pile, self.pile
        below, above = bands.at(edges), bands.above(edges)
        push, pull = bands.net()[below], bands.net()[above]
        is_held = (push > 0) & (pull <= 0) & (edges > 0)[:, None]
        share = jnp.where(is_held, push / jnp.where(is_held, push - pull, 1), 0)
        at_sites = self.by_state(self.waiting) * (
            rates[below] + share * (rates[above] - rates[below])
        )
        return (self.by_state(self.inside()) * rates[pile.band]).sum() + at_sites.sum()

    def full(self, starting_full: Float[Array, " states"]) -> Inexact[Array, ""]:
        medium = jax.tree.map(lambda a: a[-1], self.pile.channels.medium)
        starting_full = jnp.pad(starting_full, (0, len(medium.net) - len(starting_full)))
        mass = ends.full(medium, self.waiting[-1], starting_full)
        return jnp.where(self.pile.edges[-1] < jnp.inf, mass, 0)

    def spilled(self, end: int) -> Inexact[Array, ""]:
        """The fluid that is lost at the top (end −1), or the capacity that idles at 0 (end 0)."""
        (bands, edges, _, (medium, is_noisy)), sign = self.pile, -1 if end == 0 else 1
        net = sign * bands.net()[bands.at(edges[end])]
        flow = self.by_state(self.waiting[end]) @ jnp.where(net > 0, net, 0)
        if bands.variance is not None:  # the push of the boundary is σ² / 2 times the density
            speed = sign * jnp.where(is_noisy[end], medium.net[end], 1)
            density = jnp.where(speed > 0, self.visits[end], -self.entering[end]) / speed
            flow = flow + self.by_state(density * is_noisy[end]) @ bands.variance / 2
        return jnp.where(edges[end] < jnp.inf, flow, 0)

    def coarseness(self) -> Float[Array, ""]:
        each = functools.partial(slabs.coarseness, most=self.pile.most)
        return vmap(each)(self.pile.channels.medium, self.spans.thickness).max()


def occupation(
    pile: Pile,
    groups: Groups = 0,
    start: Float[Array, "sites states"] | None = None,
    absorbs: Bool[Array, " sites"] | None = None,
) -> Occupation:
    """The transform from a start; or with none, the long run, up to a factor."""
    (bands, edges, _, (medium, is_noisy)), spans = pile, pile.spans(groups)
    (count, size), states = medium.net.shape, bands.rates.shape[1]
    # Beyond an end, every state with no noise points back, and no noisy one can leave.
    is_first = np.arange(size) < states
    floor, roof = (
        jnp.where(is_noisy[0], noisy, plain)
        for noisy, plain in ((1.0 * is_first, 1.0), (-1.0 * ~is_first, -1.0))
    )
    routes = vmap(_routes, (None, 0, 0, 0, 0, 0))(
        is_noisy[0],
        bands.generators[bands.at(edges)],
        jnp.vstack([floor, medium.net]),
        jnp.vstack([medium.net, roof]),
        jnp.zeros((count + 1, states)) if start is None else start,
        jnp.zeros(count + 1, bool) if absorbs is None else absorbs,
    )
    leaving = jnp.concatenate([spans.whole.passage, spans.whole.killed[..., None]], 2)
    upward, downward = (vmap(product)(a, leaving) for a in (routes.up[:-1], routes.down[1:]))

    def placed(flows: Array, shift: int) -> Array:
        """On (site, channel, site, channel), from the flows into each slab at one of its sites."""
        up = medium.up[:, None]
        target = jnp.where(
            up, np.eye(count, count + 1, 1)[..., None], np.eye(count, count + 1)[..., None]
        )
        whole = flows[:, :, None, :size] * target[:, None]
        return jnp.pad(whole, [(shift, 1 - shift), (0, 0), (0, 0), (0, 0)])

    table = (
        placed(upward, 0)
        + placed(downward, 1)
        + routes.stay[:, :, None] * np.eye(count + 1)[:, None, :, None]
    )
    links = table[:, :size].reshape((count + 1) * size, -1)
    if start is None:
        visits = mmatrix.equilibrium(links)
    else:
        killed = jnp.pad(upward[:, :size, size], [(0, 1), (0, 0)]) + jnp.pad(
            downward[:, :size, size], [(1, 0), (0, 0)]
        )
        leak = killed + routes.waits * medium.s[0] + routes.absorbed
        visits = product(table[:, size].sum(0).reshape(1, -1), mmatrix.inverse(links, leak.ravel()))
    visits = visits.reshape(count + 1, size)
    weights = jnp.pad(visits, [(0, 0), (0, 1)], constant_values=1)[..., None]
    entering = (weights * routes.up).sum(1)[:-1] + (weights * routes.down).sum(1)[1:]
    return Occupation(
        pile, spans, visits, visits * routes.waits, entering, (visits * routes.absorbed).sum()
    )
