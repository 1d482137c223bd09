"""Right answers that share no code with jfluid, and models to try them on."""

import itertools
import json
import os
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import strategies

import jfluid as jf

ROOT = Path(__file__).parents[1]
seeds = strategies.integers(0, 2**32 - 1)


def cases(*groups, where=lambda case: True):
    everything = json.loads((ROOT / "tests" / "cases.json").read_text())
    chosen = [c for c in everything if c["group"] in groups and where(c)]
    return [pytest.param(c, id=f"{c['name']}-{c['quantity']}") for c in chosen]


def class_cases(group):
    everything = json.loads((ROOT / "tests" / "classes.json").read_text())
    return [pytest.param(c, id=c["name"]) for c in everything if c["group"] == group]


def level_source(local, down, reset, up, rates_at_0, rates_above):
    def block(origin, target):
        rise = target - origin
        if rise >= 0:
            return up[rise - 1] if rise else local
        return np.array(down) * (rise == -1) + np.array(reset) * (target == 0)

    def rate(level):
        return rates_above if level else rates_at_0

    return jf.LevelSource(block, rate, max_up=len(up), max_down=None if np.any(reset) else 1)


KINDS = {
    "on_off": jf.OnOff,
    "matrix": jf.Source,
    "poisson_bursts": jf.PoissonBursts,
    "busy_period": jf.BusyPeriod,
    "levels": level_source,
}


def ask(law, case):
    return getattr(law, case["quantity"])(*([case["x"]] if "x" in case else []))


def source_of(case):
    arguments = dict(case["source"])
    kind, as_matrix = arguments.pop("kind"), arguments.pop("as_matrix", False)
    source = KINDS[kind](**arguments)
    return jf.Source(source.generator, source.rates) if as_matrix else source


def queue_of(case):
    return jf.FluidQueue(source_of(case), case["capacity"], case.get("buffer", np.inf))


def padded(case, states=6):
    """The queue with states added that are never entered, and its start. One shape, one compile."""
    source = source_of(case)
    generator, size = np.asarray(source.generator), len(source.rates)
    start = np.linalg.lstsq(np.vstack([generator.T, np.ones(size)]), np.eye(size + 1)[-1])[0]
    start = np.eye(size)[case["initial"]] if "initial" in case else start
    extra = (0, states - size)
    generator = np.pad(generator, extra)
    generator[size:, 0] = 1
    source = jf.Source(generator, np.pad(source.rates, extra))
    return jf.FluidQueue(source, case["capacity"], case.get("buffer", np.inf)), np.pad(start, extra)


def assert_matches(result, case):
    np.testing.assert_allclose(result, case["values"], rtol=case["rtol"], atol=case["atol"])


def pick_derivative(gradient, case):
    source = gradient.source
    if case["quantity"] == "d_sf/d_rates":
        return source.rates[: len(case["values"])]
    return source.generator[0, 1]


def random_chain(seed, states=4):
    """Transition rates, input rates around a capacity of 2, often tied or equal to it, a start."""
    rng = np.random.default_rng(seed)
    jumps = rng.uniform(0.1, 1, (states, states)) * (rng.random((states, states)) < 0.7)
    jumps += 0.2 * np.roll(np.eye(states), 1, 1)
    np.fill_diagonal(jumps, 0)
    rates = rng.integers(0, 5, states) + rng.random(states) * (rng.random(states) < 0.5)
    return jumps, rates, rng.dirichlet(np.ones(states))


def theorem1(jumps, net, start, rate, rows, number=float):
    """b[n][j][k][state], cell by cell as the paper prints it, and the edges of the triangles."""
    states = range(len(net))
    net, law = [number(d) for d in net], [number(a) for a in start]
    p = [[number(q) / rate for q in row] for row in jumps]
    for i in states:
        p[i][i] = 1 - sum(p[i][j] for j in states if j != i)
    edges, table = [0, *sorted({d for d in net if d > 0})], []
    for n in range(rows):
        b = [[[0] * len(net) for _ in range(n + 1)] for _ in edges[1:]]
        for s, d in enumerate(net):
            value = law[s]
            for j in (j for j in range(len(b)) if d >= edges[j + 1]):
                gain = (edges[j + 1] - edges[j]) / (d - edges[j])
                b[j][0][s] = value
                for k in range(1, n + 1):
                    mixed = sum(table[-1][j][k - 1][i] * p[i][s] for i in states)
                    b[j][k][s] = value = (1 - gain) * value + gain * mixed
            value = 0
            for j in (j for j in reversed(range(len(b))) if d < edges[j + 1]):
                gain = (edges[j + 1] - edges[j]) / (edges[j + 1] - d)
                b[j][n][s] = value
                for k in reversed(range(n)):
                    mixed = sum(table[-1][j][k][i] * p[i][s] for i in states)
                    b[j][k][s] = value = (1 - gain) * value + gain * mixed
        table.append(b)
        law = [sum(law[i] * p[i][s] for i in states) for s in states]
    return table, edges


def exact_transient(jumps, net, start, t, levels, rows=60):
    """P(Q_t > x) in 40 digits."""
    with mpmath.workdps(40):
        rate, t = mpmath.mpf(float(np.sum(jumps, 1).max())) * (1 + mpmath.eps**0.25), mpmath.mpf(t)
        table, edges = theorem1(jumps, net, start, rate, rows, lambda v: mpmath.mpf(float(v)))
        results = []
        for x in levels:
            j = sum(edge * t <= x for edge in edges[1:])
            if j == len(edges) - 1:
                results.append(mpmath.mpf(0))
                continue
            y = (x / t - edges[j]) / (edges[j + 1] - edges[j])
            left = [(rate * t * y) ** k / mpmath.factorial(k) for k in range(rows)]
            right = [(rate * t * (1 - y)) ** k / mpmath.factorial(k) for k in range(rows)]
            cells = ((n, k) for n in range(rows) for k in range(n + 1))
            total = sum(left[k] * right[n - k] * sum(table[n][j][k]) for n, k in cells)
            results.append(total * mpmath.exp(-rate * t))
        return results


def central_difference(f, x, step=1e-5):
    return np.asarray(f(x + step) - f(x - step)) / (2 * step)


def public_trace(name):
    folder = Path(os.environ.get("JFLUID_TRACES", ROOT.parent / "shared" / "traces"))
    if not (folder / name).exists():
        pytest.skip("public traces are not shipped: set JFLUID_TRACES to a folder that has them")
    return folder / name


def on_a_lattice(generator, net, buffer, level, state, times, absorbing=None, fewest=8):
    """P(Q_t > x) for whole x, and last P(Q_t = buffer); for whole net rates, levels and times.

    The chain jumps only at multiples of h, so the content stays on a lattice. Richardson's
    extrapolation takes h to 0. It can fail unless each gap between two net rates divides the
    `fewest` cells in a unit. The end `absorbing` keeps what reaches it.
    """
    table = []
    for cells in fewest * 2 ** np.arange(7):
        top, mixing = buffer * cells, scipy.linalg.expm(np.asarray(generator) / cells)
        places, mass, found = np.arange(top + 1), np.zeros((len(net), top + 1)), []
        targets = [np.clip(places + rate, 0, top) for rate in net]
        if absorbing is not None:
            targets = [np.where(places == absorbing * cells, places, moved) for moved in targets]
        mass[state, level * cells] = 1
        for step in range(1, max(times) * cells + 1):
            mass = mixing.T @ [
                np.bincount(t, m, top + 1) for t, m in zip(targets, mass, strict=True)
            ]
            if step / cells in times:
                found.append(
                    [*(mass[:, x * cells + 1 :].sum() for x in range(buffer)), mass[:, -1].sum()]
                )
        table.append(np.array(found))
    for order in range(1, len(table)):
        table = [b + (b - a) / (2**order - 1) for a, b in itertools.pairwise(table)]
    return table[0]
