"""Spells, outages and exits from a band, against a simulation that shares no code with jfluid.

`python -m experiments.campaigns.episode_campaign 24` prints the counts for so many models of each
kind. A point is *wrong* if it did not warn, and is off by more than its tolerance and 4.5 standard
errors.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg

import jfluid as jf

STATES = 3
KINDS = "no schedule", "a schedule", "a schedule, slow chain"
_DURATIONS = np.array([3.0, 5.0, 8.0])
_SIGMAS = 4.5
_FEWEST_SEEN = 200


class Store(NamedTuple):
    """Without a schedule, it has one segment."""

    durations: np.ndarray
    generators: np.ndarray
    rates: np.ndarray
    capacity: float
    buffer: float
    max_rate: float

    def queue(self):
        sources = [jf.Source(*each) for each in zip(self.generators, self.rates, strict=True)]
        source = jf.Schedule(self.durations, sources) if len(sources) > 1 else sources[0]
        return jf.FluidQueue(source, self.capacity, self.buffer, max_rate=self.max_rate)

    def chain_at(self, phase):
        """The chain's distribution in the long run."""

        def transition(times):
            steps = scipy.linalg.expm(self.generators * times[:, None, None])
            return np.linalg.multi_dot([np.eye(STATES), *steps])

        at_start = np.linalg.matrix_power(transition(self.durations), 2**20)[0]
        starts = self.durations.cumsum() - self.durations
        chances = at_start @ transition(np.clip(phase - starts, 0, self.durations))
        return chances / chances.sum()


def draw(seed, kind):
    """Some have a night in which all states drain, states at rest, or a limit on the rate."""
    rng = np.random.default_rng(seed)
    durations = _DURATIONS[-1:] if kind == KINDS[0] else _DURATIONS
    pace = 0.1 if kind == KINDS[2] else 1.0
    jumps = pace * rng.uniform(0.1, 1, (len(durations), STATES, STATES)) * (1 - np.eye(STATES))
    rates = rng.uniform(0, 2, (len(durations), STATES))
    rates[-1, 0] = rng.uniform(0, 0.7)
    rates[-1, -1] = rng.uniform(1.3, 2.5)
    if seed % 4 == 1 and len(durations) > 1:
        rates[0] = 0
    if seed % 4 == 2:
        rates[-1, 1] = 1.0
    generators = jumps - jumps.sum(2)[..., None] * np.eye(STATES)
    max_rate = 0.6 if seed % 4 == 3 else np.inf
    return Store(durations, generators, rates, 1.0, rng.uniform(1, 4), max_rate)


class Paths:
    """Many paths of the chain. Each step goes to its next jump, or to the end of its segment."""

    def __init__(self, store, phases, rng, first=None):
        self.store = store
        self.rng = rng
        self.ends = store.durations.cumsum()
        self.time = np.zeros(len(phases))
        self.row = np.searchsorted(self.ends, phases, "right")
        self.left = self.ends[self.row] - phases
        if first is None:
            known, which = np.unique(phases, return_inverse=True)
            first = self._draw(np.array([store.chain_at(phase) for phase in known])[which])
        self.state = first

    def _draw(self, weights):
        cumulative = weights.cumsum(1)
        return (self.rng.random((len(weights), 1)) * cumulative[:, -1:] > cumulative).sum(1)

    def step(self, until=np.inf):
        """Return its length, and the net rate with the limit and without it."""
        store = self.store
        jumps = np.maximum(store.generators[self.row, self.state], 0)
        net = store.rates[self.row, self.state] - store.capacity
        wait = self.rng.exponential(size=len(net)) / jumps.sum(1)
        length = np.minimum(np.minimum(wait, self.left), np.maximum(until - self.time, 0))
        self.state = np.where(length == wait, self._draw(jumps), self.state)
        is_over = length == self.left
        self.row = (self.row + is_over) % len(self.ends)
        self.left = np.where(is_over, store.durations[self.row], self.left - length)
        self.time = self.time + length
        return length, np.clip(net, -store.max_rate, store.max_rate), net


def spells(store, end, rng, paths):
    """For each spell that begins in a window of time: its path, its length and its amount."""
    period = store.durations.sum()
    opens, closes = 10 * period, 20 * period
    sign = 1 if end == "full" else -1
    chain = Paths(store, np.zeros(paths), rng)
    gap = np.full(paths, store.buffer / 2)  # to that end
    began, length, amount = np.zeros((3, paths))
    found = []
    while (chain.time < closes).any() or ((length > 0) & (began < closes)).any():
        now = chain.time
        elapsed, net, unlimited = chain.step()
        toward = sign * net
        leaves = (length > 0) & (toward < 0)
        counts = np.flatnonzero(leaves & (began >= opens) & (began < closes))
        found.append([counts, length[counts], amount[counts]])
        length, amount = length * ~leaves, amount * ~leaves

        with np.errstate(all="ignore"):
            on_the_way = np.where(toward > 0, gap / toward, np.where(length > 0, 0, np.inf))
        stay = np.maximum(elapsed - on_the_way, 0)
        began = np.where(length == 0, now + on_the_way, began)
        length = length + stay
        amount = amount + stay * np.maximum(sign * unlimited, 0)
        gap = np.clip(gap - toward * elapsed, 0, store.buffer)
    path, lengths, amounts = np.hstack(found)
    return path.astype(int), lengths, amounts, closes - opens


def deepest_falls(store, t, rng, paths):
    """The least store that each path needs, from a random phase."""
    phases = (np.arange(paths) % 2000 + 0.5) / 2000 * store.durations.sum()
    chain = Paths(store, phases, rng)
    fall, deepest = np.zeros((2, paths))
    while (chain.time < t).any():
        elapsed, net, _ = chain.step(t)
        fall = np.maximum(fall - net * elapsed, 0)
        deepest = np.maximum(deepest, fall)
    return deepest


def arrives(chain, content, to, before, t):
    """Whether each path reaches `to` by the time t, and has not been at `before` first."""
    has_arrived = content == to
    is_open = ~has_arrived
    while (chain.time < t).any():
        elapsed, net, _ = chain.step(t)
        after = np.clip(content + net * elapsed, 0, chain.store.buffer)
        reaches, stops = ((content - level) * (after - level) <= 0 for level in (to, before))
        has_arrived |= is_open & reaches
        is_open &= ~reaches & ~stops
        content = after
    return has_arrived


def _mean(samples):
    return samples.mean(), samples.std() / np.sqrt(len(samples))


def _spell_points(store, end, rng, paths):
    path, lengths, amounts, window = spells(store, end, rng, paths // 20)
    if len(path) < _FEWEST_SEEN:
        return
    found = jf.episodes(store.queue(), end)
    counts = np.bincount(path, minlength=paths // 20)
    yield "spells: rate", lambda: found.rate, *_mean(counts / window)

    def for_each_spell(values):
        """A path's spells depend on each other, so the paths give the standard error."""
        mean = values.mean()
        excess = np.bincount(path, values - mean, len(counts))
        return mean, _mean(excess / counts.mean())[1]

    for name, seen in ("duration", lengths), ("amount", amounts):
        law = getattr(found, name)
        x = rng.uniform(0.3, 1.5) * seen.mean()
        yield "spells: means", law.mean, *for_each_spell(seen)
        yield "spells: tails", lambda law=law, x=x: law.sf(x), *for_each_spell(1.0 * (seen > x))


def _passage_points(store, rng, paths):
    queue = store.queue()
    period = store.durations.sum()
    t = rng.uniform(0.3, 2) * period
    phase = rng.uniform(0, period) * (len(store.durations) > 1)
    low, level, high = store.buffer * rng.uniform([0, 0.4, 0.7], [0.3, 0.6, 1])
    for to, before in (low, high), (high, low):
        chain = Paths(store, np.full(paths, phase), rng)
        seen = arrives(chain, np.full(paths, level), to, before, t)
        law = jf.first_passage(queue, to, level=level, before=before, phase=phase)
        yield "exit from a band", lambda law=law: law.cdf(t), *_mean(seen)

    # The long run of another capacity, and then this one.
    earlier = store._replace(capacity=rng.uniform(0.7, 1.3))
    chain = Paths(earlier, np.zeros(paths), rng)
    content = np.zeros(paths)
    while (chain.time < 12 * period).any():
        elapsed, net, _ = chain.step(12 * period)
        content = np.clip(content + net * elapsed, 0, store.buffer)
    content = np.where(content > store.buffer - 1e-9, store.buffer, content.round(9))  # at the ends
    start = jf.stationary(earlier.queue(), phase=0.0 if len(store.durations) > 1 else None)
    for to in 0.0, store.buffer:
        seen = arrives(Paths(store, np.zeros(paths), rng, chain.state), content, to, np.inf, t)
        law = jf.first_passage(queue, to, initial=start)
        yield "passage from a law", lambda law=law: law.cdf(t), *_mean(seen)


def _outage_points(store, rng, paths):
    t = rng.choice([0.2, 1, 3]) * store.durations.sum()
    target = rng.choice([0.2, 0.05, 0.01])
    needed = deepest_falls(store, t, rng, 4 * paths)
    spread = _SIGMAS * np.sqrt(target * (1 - target) / len(needed))
    least, most = np.quantile(needed, 1 - target + np.array([-spread, spread]))

    def size():
        return jf.size_buffer(store.queue(), target, measure="outage", t=t)

    yield "outage size", size, (least + most) / 2, (most - least) / (2 * _SIGMAS)


def outcomes(seed, kind, paths=100_000):
    store = draw(seed, kind)
    rng = np.random.default_rng(seed)
    points = [
        *_spell_points(store, "empty", rng, paths),
        *_spell_points(store, "full", rng, paths),
        *_passage_points(store, rng, paths),
        *_outage_points(store, rng, paths),
    ]
    counts = collections.Counter()
    for name, ask, seen, standard_error in points:
        with warnings.catch_warnings(record=True, action="always") as caught:
            value = float(ask())
        allowed = 1e-3 * seen + _SIGMAS * standard_error + 10 / paths
        is_off = not abs(value - seen) <= allowed
        counts[name, "points"] += 1
        counts[name, "flagged"] += bool(caught)
        counts[name, "wrong"] += is_off and not caught
        if is_off:
            print(f"{kind}, seed {seed}, {name}: {value:.6g}, against {seen:.6g}", *caught[:1])
    return counts


if __name__ == "__main__":
    for kind in KINDS:
        if kind in sys.argv[2:] or not sys.argv[2:]:
            counts = collections.Counter()
            for seed in range(int(sys.argv[1])):
                counts.update(outcomes(seed, kind))
            for name in dict.fromkeys(name for name, _ in counts):
                row = (f"{counts[name, k]:>4} {k}" for k in ("points", "flagged", "wrong"))
                print(f"{kind:24}{name:20}", *row, flush=True)
