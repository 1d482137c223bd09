"""Figures 3 to 8 of Ren and Kobayashi (1995), in build/ren_kobayashi_1995.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jfluid as jf

VOICE = {"turn_on": 1 / 0.650, "turn_off": 1 / 0.352}
TIMES = np.linspace(0.37, 60, 48)  # off the round numbers, where the laws have kinks


def at_load(source, load, buffer=np.inf):
    return jf.FluidQueue(source, jf.FluidQueue(source, 1.0).load() / load, buffer)


def solve(queue, t, level=0.0):
    return jf.transient(queue, t, initial=0, level=level, rtol=1e-3, atol=1e-12)


def against_time(ax, title, ylabel, curves, floor=None, times=TIMES):
    for label, values in curves.items():
        ax.plot(times, values, label=label)
    ax.set(title=title, xlabel="t", ylabel=ylabel)
    if floor:
        ax.set(yscale="log", ylim=(floor, 1))
    ax.legend(fontsize="small")


def draw():
    figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
    three, four, five, six, seven, eight = axes.flat
    one, two = jf.OnOff(1, **VOICE), jf.OnOff(2, **VOICE)

    solve(jf.FluidQueue(two, 0.8), [20, 30, 50, 70, 100, 150, 250]).plot(three, x=[0, 15])
    three.set_title("Figure 3: two voice sources, capacity 0.8")

    queue = jf.FluidQueue(two, 0.74)
    curves = {f"from {x}": solve(queue, TIMES, x).sf(2.0) for x in (0, 1, 1.5, 3, 4, 5, 6)}
    against_time(four, "Figure 4: starting levels, load 0.95", "P(content > 2)", curves)

    # The paper does not give this capacity. It is taken from the load of figure 6.
    tails = solve(at_load(jf.OnOff(100, 0.4, 1.0), 0.86), TIMES / 4).sf([0, 3, 5])
    curves = {f"x = {x}": tail for x, tail in zip((0, 3, 5), tails.T, strict=True)}
    against_time(five, "Figure 5: 100 sources", "P(content > x)", curves, 1e-6, TIMES / 4)

    queues = {f"{n} sources": at_load(jf.OnOff(n, 0.4, 1.0), 0.86) for n in (2, 10, 50, 100)}
    curves = {label: solve(queue, TIMES).sf(5.0) for label, queue in queues.items()}
    against_time(six, "Figure 6: load 0.86", "P(content > 5)", curves, 1e-4)

    loads = (0.95, 0.88, 0.82, 0.7)
    curves = {f"load {r}": solve(at_load(one, r, 2.0), TIMES, 0.5).p_full() for r in loads}
    against_time(seven, "Figure 7: one source, buffer 2", "P(full)", curves, 1e-5)

    # In a buffer of 2, the paper's P(content > 2) is the chance that it is full.
    laws = {b: solve(at_load(one, 0.88, b), TIMES, 0.5) for b in (2, 2.5, 3, 4, 5, np.inf)}
    curves = {f"buffer {b}": law.p_full() if b == 2 else law.sf(2.0) for b, law in laws.items()}
    against_time(eight, "Figure 8: one source, load 0.88", "P(content ≥ 2)", curves, 1e-4)

    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/ren_kobayashi_1995.png", dpi=90)


if __name__ == "__main__":
    draw()
