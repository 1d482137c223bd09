"""Timing that is fair on a noisy machine: rivals take turns, and each keeps its best time."""

import platform
import time

import jax


def race(rounds=5, **rivals):
    """The best warm time of each function, and the extra time of its first call, in seconds."""

    def timed(function):
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    first = {name: timed(function) for name, function in rivals.items()}
    turns = [{name: timed(function) for name, function in rivals.items()} for _ in range(rounds)]
    best = {name: min(turn[name] for turn in turns) for name in rivals}
    return best, {name: max(first[name] - best[name], 0) for name in rivals}


def report(what, figure, detail=""):
    print(f"{what:<62}{figure:>10,.3g}  {detail}".replace("e+0", "e"), flush=True)


def print_machine():
    device = jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.device_kind} ({device.platform}, {platform.machine()}), "
        f"JAX {jax.__version__}, Python {platform.python_version()}"
    )
