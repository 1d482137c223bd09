"""Random awkward models, through every method that applies: `python campaign.py COUNT [FIRST]`.

Every model gets the stationary methods and the recurrence; one in ten gets the transform, Table 1
and the gradients too; and one in fifty gets slabs. Each pair of methods must agree within the
errors that they state. Outcomes are counted by point. A point is flagged if its error misses the
tolerance, which a user would see as a warning.
"""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jfluid as jf

STATES = 5
KINDS = ("plain", "stiff", "near-critical", "sparse", "tied and zero", "on-off")
FAULTS = ("disagree", "NaN", "outside [0, 1]", "wrong gradient")


def random_model(seed):
    """A generator, rates, a capacity, a start and a time; and on-off parameters, if it is such."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    jumps, rates = rng.uniform(0.1, 1, (STATES, STATES)), rng.uniform(0, 4, STATES)
    on_off = np.array([10 ** rng.uniform(-1.5, 0.3), 1, rng.uniform(0.5, 2)])
    if kind == "stiff":
        jumps *= 10 ** rng.uniform(-2, 8, jumps.shape) ** (rng.random(jumps.shape) < 0.3)
    elif kind == "sparse":
        jumps = jumps * (rng.random(jumps.shape) < 0.2) + np.roll(np.diag(jumps[0]), 1, 1)
    elif kind == "tied and zero":
        rates = np.append([0, 4], rng.integers(0, 5, STATES - 2)) + 0.0
    elif kind == "on-off":
        source = jf.OnOff(STATES - 1, *on_off)
        jumps, rates = np.array(source.generator), np.array(source.rates)
    np.fill_diagonal(jumps, 0)
    mean = float(jf.FluidQueue(jf.Source(jumps, rates), 1).load())
    capacity = mean / (1 - 10 ** rng.uniform(-7, -2))
    if kind != "near-critical":
        capacity = mean + (rates.max() - mean) * rng.uniform(0.05, 0.8)
    if kind == "tied and zero" and mean < 2.9:
        capacity = 3.0
    time, volume = 10.0 ** rng.integers(-9, 10, 2)  # odd units, in every kind
    time, volume = (
        (2.0 ** np.round(np.log2([time, volume]))) if rng.random() < 0.5 else (time, volume)
    )
    t = 10 ** rng.uniform(0, 2.3) / jumps.sum(1).max() * time
    start = (
        np.eye(STATES)[rng.integers(STATES)]
        if rng.random() < 0.6
        else rng.dirichlet(np.ones(STATES))
    )
    on_off = on_off * [1 / time, 1 / time, volume / time]
    return kind, (jumps / time, rates * volume / time, capacity * volume / time, start, t), on_off


def raw(law, x):
    return law._at("sf", x, 1.0, 0.0)[0]


def queue_of(model, buffer=np.inf):
    return jf.FluidQueue(jf.Source(*model[:2]), model[2], buffer)


@jax.jit
def long_run(model):
    law = jf.stationary(queue_of(model))
    x = jnp.array([0, 1, 10, 35]) * law._solution.scale()
    return (
        x,
        raw(law, x),
        raw(
            jf.stationary(queue_of(model, 100 * law._solution.scale()[0] + 100 / law.decay_rate())),
            x,
        ),
    )


@jax.jit
def by_table(model, x):
    return raw(jf.stationary(queue_of(model), method=jf.Recurrence(max_steps=512)), x)


@jax.jit
def closed_form(on_off, capacity, x):
    return raw(jf.stationary(jf.FluidQueue(jf.OnOff(STATES - 1, *on_off), capacity)), x)


@jax.jit
def by_recurrence(model):
    _, rates, capacity, start, t = model
    law = jf.transient(queue_of(model), t, initial=start, method=jf.Recurrence(), atol=1e-24)
    grid = jnp.linspace(0, 1, 61)[:-1] * (rates.max() - capacity) * t * 0.9937
    depth = jnp.log10(raw(law, grid).value + 1e-300)
    x = grid[jnp.abs(depth - jnp.array([[0], [-1], [-4], [-9], [-15]])).argmin(1)]
    return x, raw(law, x)


@jax.jit
def by_riccati(model, x):
    return raw(jf.transient(queue_of(model), model[4], initial=model[3], method=jf.Transform()), x)


@jax.jit
def by_slabs(model, x):
    beyond_reach = 10 * model[1].max() * model[4]
    return raw(jf.transient(queue_of(model, beyond_reach), model[4], initial=model[3]), x)


def along(question):
    def slopes(model, x):
        def f(e):
            weights = jnp.arange(STATES) / STATES
            moved = model[0] * (1 + e * weights), model[1] * (1 - e * weights), model[2] * (1 + e)
            return question((*moved, *model[3:]), x)

        # From below, the side on which a zero net rate has its derivative.
        values = jax.lax.map(f, 1e-8 * jnp.arange(3.0))
        return jax.grad(f)(0.0), jnp.array([-3, 4, -1]) @ values / 2e-8, values[0]

    return jax.jit(slopes)


long_run_slopes = along(lambda model, x: jf.stationary(queue_of(model)).sf(x))
transient_slopes = along(
    lambda m, x: jf.transient(queue_of(m), m[4], initial=m[3], method=jf.Recurrence()).sf(x)
)


def compare(counts, name, first, second, seed):
    (a, a_error), (b, b_error) = np.asarray(first), np.asarray(second)
    flagged, gap = ~(b_error <= 1e-18 + 1e-6 * abs(b)), abs(a - b) - a_error
    outcomes = {
        "points": np.ones(len(a)),
        "flagged": flagged,
        "underestimated": gap > b_error + 1e-230,
        "disagree": gap > 10 * b_error + 1e-230,
        "NaN": np.isnan(a) | (np.isnan(b) & ~flagged),
        "outside [0, 1]": (b < -b_error) | (b > 1 + b_error),
    }
    for outcome, found in outcomes.items():
        counts[name, outcome] += int(found.sum())
        if outcome in FAULTS and found.any():
            print(f"seed {seed}, {name}: {outcome}: {a} ± {a_error}, {b} ± {b_error}", flush=True)


def run(seeds, slow=True):
    """The count of each outcome, for each comparison. `slow` adds those that compile long."""
    counts = collections.Counter()
    for seed in seeds:
        kind, model, on_off = random_model(seed)
        levels, doubling, finite = long_run(model)
        compare(counts, "doubling / huge buffer", doubling, finite, seed)
        if kind == "on-off":
            compare(
                counts,
                "doubling / closed form",
                doubling,
                closed_form(on_off, model[2], levels),
                seed,
            )
        x, recurrence = by_recurrence(model)
        compare(counts, "recurrence alone", recurrence, recurrence, seed)
        turn = seed // len(KINDS)
        if turn % 10:  # at short times an inversion takes thousands of nodes
            continue
        compare(counts, "recurrence / transform", recurrence, by_riccati(model, x), seed)
        if not slow:
            continue
        if turn % 50 == 0:
            compare(counts, "recurrence / slabs", recurrence, by_slabs(model, x), seed)
        if kind in ("plain", "sparse", "on-off"):
            compare(counts, "doubling / Table 1", doubling, by_table(model, levels), seed)
        slopes = [transient_slopes(model, x[2])]
        slopes += [long_run_slopes(model, levels[2])] if kind != "near-critical" else []
        for gradient, difference, value in slopes:
            wrong = not abs(gradient - difference) <= 1e-4 * (abs(difference) + value)
            counts["gradients", "points"] += 1
            counts["gradients", "wrong gradient"] += wrong
            if wrong:
                print(f"seed {seed}: gradient {gradient}, difference {difference}", flush=True)
    return counts


if __name__ == "__main__":
    count, first = map(int, [*sys.argv[1:], 0][:2])
    found = run(range(first, first + count))
    outcomes = ("points", "flagged", "underestimated", *FAULTS)
    print(f"{'':26}" + "".join(f"{outcome:>16}" for outcome in outcomes))
    for name in dict.fromkeys(name for name, _ in found):
        print(f"{name:26}" + "".join(f"{found[name, outcome]:16,}" for outcome in outcomes))
