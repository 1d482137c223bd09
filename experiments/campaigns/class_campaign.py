"""Random superpositions: the bound against exact laws, and the classes' modes against doubling.

`python -m experiments.campaigns.class_campaign MODELS [bound] [modes]` draws so many models for
each row. A third have whole rates and a capacity just below a whole number, where the law jumps
most. A third have peaks and time scales up to 1e4 apart. The bound is always the one for many
sources, also where `bound_sf` would take the exact tail of a small chain.
"""

import collections
import sys
import warnings

import numpy as np

import jfluid as jf
from jfluid.laws import bound
from jfluid.models.many import as_matrix_source
from jfluid.models.queue import system_of

# The states and the copies of each class, whether they are reversible, and whether t is finite.
BOUND_ROWS = {
    "2 on-off sources": ([(2, 1)] * 2, True, False),
    "7 unlike on-off sources": ([(2, 1)] * 7, True, False),
    "3 sources of 4 states, not reversible": ([(4, 1)] * 3, False, False),
    "12 copies of 3 states, not reversible": ([(3, 12)], False, False),
    "3 classes of 15 on-off sources": ([(2, 15)] * 3, True, False),
    "2,000 on-off sources": ([(2, 2000)], True, False),
    "2 classes of 3, at a time t": ([(2, 3)] * 2, True, True),
    "30 on-off sources, at a time t": ([(2, 30)], True, True),
}
MODE_ROWS = {
    "3 classes of 6 on-off sources": [(2, 6)] * 3,
    "3 sources of 7 states": [(7, 1)] * 3,
    "7 copies of 3 states, and 9 on-off": [(3, 7), (2, 9)],
}


def draw(seed, shape, is_reversible):
    """A source, and a capacity between its mean and its peak."""
    rng = np.random.default_rng([seed, len(shape)])
    is_whole, is_stiff = seed % 3 == 1, seed % 3 == 2
    parts, peak = [], 0
    for states, n in shape:
        pace, size = 10 ** rng.uniform(-2, 2, 2) if is_stiff else (1, 1)
        flows = 10 ** rng.uniform(-1.5, 0, (states, states)) * (1 - np.eye(states))
        flows = flows + flows.T if is_reversible else flows
        jumps = pace * flows / 10 ** rng.uniform(-1.5, 0, (states, 1))
        rates = np.append(0, size * rng.uniform(0.5, 3, states - 1))
        rates = np.ceil(rates) if is_whole else rates
        if states == 2:
            parts.append(jf.OnOff(n, jumps[0, 1], jumps[1, 0], rates[1]))
        else:
            parts.append(jf.copies(jf.Source(jumps, rates), n))
        peak += n * rates.max()
    source = parts[0] if len(parts) == 1 else jf.copies(jf.superpose(*parts), 1)
    mean = float(jf.FluidQueue(source, 1.0).load())
    sources = sum(n for _, n in shape)
    capacity = mean + (peak - mean) * 10 ** rng.uniform(-2, 0) * min(5 / sources**0.5, 0.98)
    return source, min(np.ceil(capacity), peak) - 1e-3 if is_whole else capacity


def levels_of(law):
    return np.append([0, 1e-4, 0.003, 0.03, 0.3, 1, 4], 20) / float(law.decay_rate())


def bound_ratios(seed, shape, is_reversible, has_time):
    """The bound over the truth, where that has its digits."""
    queue = jf.FluidQueue(*draw(seed, shape, is_reversible))
    if queue.load() >= 1:
        return np.zeros(0)
    law = jf.stationary(queue, atol=1e-40)
    x, t = levels_of(law), np.array(np.inf)
    if has_time:
        t = np.array(
            x[5] / float(queue.capacity) * 10 ** np.random.default_rng(seed).uniform(-1, 2)
        )
        law, x = jf.transient(queue, t, atol=1e-20), x / 5
    with warnings.catch_warnings(action="ignore"):
        truth = np.asarray(law.sf(x))
    is_known = np.asarray(law.error(x)) < 1e-4 * truth
    return np.asarray(bound._by_classes(system_of(queue), x, t))[is_known] / truth[is_known]


def mode_outcomes(seed, shape):
    """Half have a finite buffer, of which half are overloaded."""
    source, capacity = draw(seed, shape, True)
    mean = float(jf.FluidQueue(source, 1.0).load())
    capacity = max(capacity, 1.001 * mean)
    x = levels_of(jf.stationary(jf.FluidQueue(source, capacity)))
    buffer = np.inf if seed % 2 else 1.01 * x[6]
    capacity = mean**2 / capacity if seed % 4 == 0 else capacity
    law = jf.stationary(jf.FluidQueue(source, capacity, buffer))
    assert "modes" in law.plan.splitlines()[1]
    doubled = jf.stationary(jf.FluidQueue(as_matrix_source(source), capacity, buffer))
    with warnings.catch_warnings(action="ignore"):
        value, truth = law.sf(x), doubled.sf(x)
    error, allowed = law.error(x), 1e-18 + 1e-6 * truth
    gap = abs(value - truth) - doubled.error(x)
    return {
        "points": len(x),
        "flagged": int((error > allowed).sum()),
        "wrong": int(((gap > allowed) & (error <= allowed)).sum() + np.isnan(value).sum()),
    }


if __name__ == "__main__":
    seeds, parts = range(int(sys.argv[1])), sys.argv[2:] or ["bound", "modes"]
    for name, row in BOUND_ROWS.items() if "bound" in parts else ():
        ratios = np.concatenate([bound_ratios(seed, *row) for seed in seeds])
        least, median, high, most = np.percentile(ratios, [0, 50, 90, 100])
        print(
            f"{name:40}{len(ratios):6} points, {(~(ratios >= 1)).sum()} below the truth. Over it: "
            f"least {least:.3f}, median {median:.2f}, 90% {high:.3g}, most {most:.3g}",
            flush=True,
        )
    for name, shape in MODE_ROWS.items() if "modes" in parts else ():
        counts = collections.Counter()
        for seed in seeds:
            counts.update(mode_outcomes(seed, shape))
        print(f"{name:40}{dict(counts)}", flush=True)
