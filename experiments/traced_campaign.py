"""Each plain call beside its jitted, vmapped form: `python -m experiments.traced_campaign MODELS`.

Every number of the model is traced. Half the models have whole numbers only, so that rates tie or
are 0, and points fall on jumps. Transients are also set beside simulation.
"""

import collections
import sys
import warnings

import jax
import numpy as np

import jfluid as jf
from jfluid.laws.law import unchecked

OUTCOMES = "points", "flagged", "NaN if traced", "disagree", "far from simulation"
FAULTS = OUTCOMES[3:]
_PATHS = 4000

ROWS = [  # what is asked, of which kind of queue, with how many states, and the share of the models
    *(("stationary", "plain", n, 1) for n in (2, 7, 20, 60)),
    *(("transient", "plain", n, share) for n, share in ((2, 1), (7, 1), (20, 1 / 2), (60, 1 / 8))),
    *(("passage", "plain", n, 1 / 2) for n in (2, 7)),
    *(("stationary", "regimes and noise", n, 1) for n in (2, 7, 20)),
    ("transient", "regimes", 3, 1 / 2),
    ("transient", "noise", 3, 1 / 2),
    ("passage", "regimes", 3, 1 / 2),
    ("stationary", "priority", 5, 1),
    ("stationary", "schedule", 3, 1 / 4),
]


def draw(seed, question, kind, states):
    rng, is_whole = np.random.default_rng([seed, states]), seed % 2

    def number(low, high, *shape):
        return (
            np.round(rng.uniform(low, high, shape)) if is_whole else rng.uniform(low, high, shape)
        )

    ring = np.roll(np.eye(states), 1, 1)
    jumps = number(0, 2, states, states) * (rng.random((states, states)) < 3 / states) + ring
    jumps, rates = jumps * (1 - np.eye(states)), np.append([0, 5], number(0, 5, states - 2))
    mean = float(jf.FluidQueue(jf.Source(jumps, rates), 1.0).load())
    capacity = np.floor(mean + 1.01) if is_whole else mean + (5 - mean) * rng.uniform(0.05, 0.6)
    top = number(3, 9)
    buffer = top if rng.random() < 0.5 and kind != "priority" else np.inf
    start = {"level": number(0, top) * (rng.random() < 0.5), "initial": 1.0 * rng.integers(states)}
    t = 10 ** rng.uniform(-0.3, 1.7)
    t = np.ceil(t) if is_whole else t
    points = number(0, 4 * t, 6) if question == "passage" else number(0, min(buffer, 30), 6)
    others = {
        "threshold": number(0, 2.4),
        "variance": number(0, 1, states) * (rng.random(states) < 0.6),
    }
    model = {"jumps": jumps, "rates": rates, "capacity": capacity, "buffer": buffer}
    return model | others | {"start": start, "t": t, "to": number(0, top), "x": points}


def queue_of(model, kind):
    source, capacity = jf.Source(model["jumps"], model["rates"]), model["capacity"]
    if "regimes" in kind:
        capacity = jf.Regimes([model["threshold"]], [capacity / 2, capacity])
    if kind == "schedule":
        capacity = jf.Schedule([2, 2], [capacity / 2, 3 * capacity / 2])
    return jf.FluidQueue(
        source, capacity, model["buffer"], model["variance"] if "noise" in kind else None
    )


def law_of(model, question, kind):
    if kind == "priority":
        parts = (model["rates"] * share for share in (model["variance"], 1 - model["variance"]))
        sources = [jf.Source(model["jumps"], rates) for rates in parts]
        return jf.priority(sources, model["capacity"], same_chain=True)[1]
    queue = queue_of(model, kind)
    if question == "stationary":
        return jf.stationary(queue)
    if question == "passage":
        return jf.first_passage(queue, model["to"], **model["start"])
    return jf.transient(queue, model["t"], **model["start"])


def run(count, question, kind, states):
    models, counts = (
        [draw(seed, question, kind, states) for seed in range(count)],
        collections.Counter(),
    )
    sweep = jax.jit(jax.vmap(lambda model: law_of(model, question, kind).sf(model["x"])))
    batch, rtol = (
        sweep(jax.tree.map(lambda *each: np.stack(each), *models)),
        1e-3 if kind == "schedule" else 1e-6,
    )
    for seed, (model, traced) in enumerate(zip(models, np.asarray(batch), strict=True)):
        value, error = map(
            np.asarray, unchecked(law_of(model, question, kind), "sf", model["x"], False)
        )
        is_met, seen = error <= 1e-18 + rtol * abs(value), value
        if question == "transient":
            key, queue = jax.random.key(seed), queue_of(model, kind)
            paths = np.asarray(jf.simulate(queue, model["t"], key, paths=_PATHS, **model["start"]))
            seen = (paths > model["x"][:, None] + 1e-9).mean(1)
        scatter = 5 * np.sqrt(abs(value * (1 - value)) / _PATHS) + 5 / _PATHS
        found = {
            "points": np.ones(len(value), bool),
            "flagged": ~is_met,
            "NaN if traced": is_met & np.isnan(traced),
            "disagree": abs(traced - value) > error + 2e-18 + 2e-3 * abs(value),
            "far from simulation": is_met & (abs(seen - value) > scatter),
        }
        for outcome, flags in found.items():
            counts[outcome] += int(flags.sum())
            if outcome in OUTCOMES[2:] and flags.any():
                shown = (a[flags] for a in (model["x"], value, traced, seen))
                print(f"  seed {seed}, {outcome}: x, plain, traced, simulated:", *shown, flush=True)
    return counts


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.AccuracyWarning)
    print(f"{'':38}" + "".join(f"{outcome:>21}" for outcome in OUTCOMES))
    for *row, share in ROWS:
        if (name := ", ".join(map(str, row))).startswith(tuple(sys.argv[2:]) or ""):
            counts = run(max(int(share * int(sys.argv[1])), 1), *row)
            print(f"{name:38}" + "".join(f"{counts[o]:21,}" for o in OUTCOMES), flush=True)
            jax.clear_caches()
