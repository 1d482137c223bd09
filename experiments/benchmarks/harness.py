"""Timing that is fair on a noisy machine: rivals take turns, and each keeps its best time."""

import os
import platform
import subprocess
import sys
import time

import jax

os.environ.setdefault("JFLUID_CACHE", "off")  # so that a first call compiles

WARM_UP_SECONDS = 15  # after the last time that a program was optimised


def race(rounds=5, **rivals):
    """The best warm time of each function, and the extra time of its first call, in seconds.

    A function that runs jfluid's own programs is first repeated, since they are optimised by use.
    """
    from jfluid.jaxtools import programs

    def timed(function):
        start = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - start

    def work_so_far():
        return sum(program.spent for program in programs._programs.values())

    def tiers():
        return [program.tier for program in programs._programs.values()]

    first = {}
    for name, function in rivals.items():
        before = work_so_far()
        first[name] = timed(function)
        end = time.perf_counter() + WARM_UP_SECONDS * (work_so_far() != before)
        while time.perf_counter() < end:
            earlier = sorted(tiers())
            timed(function)  # it waits, or the first turn would pay for the runs still queued
            if sorted(tiers()) != earlier:
                end = time.perf_counter() + WARM_UP_SECONDS
    turns = [{name: timed(function) for name, function in rivals.items()} for _ in range(rounds)]
    best = {name: min(turn[name] for turn in turns) for name in rivals}
    return best, {name: max(first[name] - best[name], 0) for name in rivals}


def in_new_process(*arguments, cache="off"):
    """The seconds that Python takes with these arguments and this cache, and what it prints."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    start = time.perf_counter()
    result = subprocess.run(
        [sys.executable, *arguments],
        env=environment | {"JFLUID_CACHE": cache},
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start, result.stdout


def import_seconds():
    """The unit for first calls."""
    return min(in_new_process("-c", "import jax")[0] for _ in range(3))


def report(what, figure, detail=""):
    print(f"{what:<62}{figure:>10,.3g}  {detail}".replace("e+0", "e"), flush=True)


def print_machine():
    device = jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.device_kind} ({device.platform}, {platform.machine()}), "
        f"JAX {jax.__version__}, Python {platform.python_version()}"
    )
