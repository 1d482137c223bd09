"""Draws the manual's pictures: `python -m experiments.pictures [PAGE...]`.

A picture that follows an example is what that example draws. The two others are drawn here.
"""

import re
import sys
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import jfluid as jf
from experiments.manual import PAGES, ROOT, claims
from jfluid.cli import main

EXAMPLE = re.compile(r"```python\n((?:(?!```).)*)```\n(?:\n!\[[^\]]*\]\(([^)]*)\))?", re.DOTALL)


def save(path):
    plt.savefig(path, dpi=100, bbox_inches="tight")
    plt.close("all")


def sample_path():
    """With no capacity, the same key gives the running total of the same input."""
    source, t, key = jf.OnOff(2, 0.5, 1.0), np.linspace(0, 30, 3001), jax.random.key(4)
    total, content = (
        jf.simulate(jf.FluidQueue(source, *rest), t, key, paths=1)[:, 0]
        for rest in ([0.0], [0.8, 2.0])
    )
    upper, lower = plt.subplots(2, sharex=True)[1]
    upper.plot(t[1:], np.diff(total) / np.diff(t))
    lower.plot(t, content)
    for ax, level, name, label in (
        (upper, 0.8, "capacity", "input rate"),
        (lower, 2, "buffer", "content"),
    ):
        ax.axhline(level, color="grey", linestyle=":", label=name)
        ax.set_ylabel(label)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    lower.set_xlabel("time")
    save(ROOT / "docs" / "path.png")


def fitted_home():
    columns = "--column", "solar", "--demand", "use", "--period", "day"
    main(["fit", f"{ROOT}/experiments/traces/home.csv", *columns, "--plot", f"{ROOT}/docs/fit.png"])


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = 6, 3.2
    warnings.simplefilter("ignore", jf.FitWarning)
    for page in (p for p in PAGES if p.stem in sys.argv[1:] or not sys.argv[1:]):
        namespace = {}
        for block, picture in EXAMPLE.findall(page.read_text("utf-8")):
            for claimed, printed in claims(block, namespace):
                if claimed != printed:
                    print(f"{page.name} says {claimed!r}, but prints {printed!r}")
            if picture:
                save(page.parent / picture)
        {"models": sample_path, "fitting": fitted_home}.get(page.stem, lambda: None)()
