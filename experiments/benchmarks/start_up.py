"""The command line's time on the README's model, over that of importing JAX."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import print_machine, report

MODEL = Path(__file__).parents[1] / "models" / "multiplexer.toml"
HOME = Path(__file__).parents[1] / "traces" / "home.csv"


def seconds(*arguments, cache):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMP")}
    environment["XDG_CACHE_HOME"] = cache
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    print_machine()
    solve = "-m", "jfluid", "solve", MODEL, "--x", "0", "1", "2", "5", "10"
    for name, options in {"stationary": [], "at three times": ["--t", "10", "20", "50"]}.items():
        with tempfile.TemporaryDirectory() as cache:
            floor = min(seconds("-c", "import jax", cache=cache) for _ in range(3))
            first, *later = (seconds(*solve, *options, cache=cache) for _ in range(4))
        report(
            f"jfluid solve, {name}: first run over `import jax`", first / floor, f"{first:.1f} s"
        )
        report(f"jfluid solve, {name}: later runs", min(later) / floor, f"{min(later):.1f} s")
    with tempfile.TemporaryDirectory() as cache:
        model, plot = Path(cache) / "home.toml", ("--plot", Path(cache) / "plot.png")
        fit = "fit", HOME, "--column", "solar", "--demand", "use", "--period", "day", "-o", model
        size = "size", model, "--measure", "shortfall", "--target", "0.25"
        times = [seconds("-m", "jfluid", *command, *plot, cache=cache) for command in (fit, size)]
    report(
        "A year of a home fitted and sized, with plots", sum(times) / floor, f"{np.round(times)} s"
    )
