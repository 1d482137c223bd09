"""Whole commands, in units of the time of importing JAX.

With JFLUID_TRACES, the home is Ausgrid's with its output times 4, and otherwise a synthetic one.
"""

import os
import tempfile
from pathlib import Path

import pandas as pd
from harness import import_seconds, in_new_process, print_machine, report

MODEL = Path(__file__).parents[1] / "models" / "multiplexer.toml"
HOME = Path(__file__).parents[1] / "traces" / "home.csv"


def command(*arguments, cache):
    return in_new_process("-m", "jfluid", *arguments, cache=str(Path(cache) / "cache"))[0]


def solve(name, text, *options):
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder) / "model.toml"
        model.write_text(text)
        unit = import_seconds()
        levels = "--x", "0", "1", "2", "5", "10"
        first, *later = (command("solve", model, *levels, *options, cache=folder) for _ in range(4))
    report(f"jfluid solve, {name}: first run", first / unit, f"{first:.1f} s")
    report(f"jfluid solve, {name}: later runs", min(later) / unit, f"{min(later):.1f} s")


def fit_and_size():
    with tempfile.TemporaryDirectory() as folder:
        trace, model = HOME, Path(folder) / "home.toml"
        if public := os.environ.get("JFLUID_TRACES"):
            table = pd.read_csv(Path(public) / "ausgrid_home.csv", index_col=0)
            trace = Path(folder) / "home.csv"
            pd.DataFrame({"solar": 4 * table["GG"], "use": table["GC"]}).to_csv(trace)
        fit = "fit", trace, "--column", "solar", "--demand", "use", "--period", "day", "-o", model
        size = "size", model, "--measure", "shortfall", "--target", "0.25"
        unit = import_seconds()
        fitting, sizing = (command(*arguments, cache=folder) for arguments in (fit, size))
    detail = f"{fitting:.1f} s and {sizing:.1f} s"
    report("A year of a home fitted and sized", (fitting + sizing) / unit, detail)


if __name__ == "__main__":
    print_machine()
    two = MODEL.read_text()
    fifty = two.replace("n = 2", "n = 50").replace("capacity = 0.8", "capacity = 20.0")
    solve("2 sources, stationary", two)
    solve("2 sources at three times", two, "--t", "10", "20", "50")
    solve("50 sources at two times", fifty, "--t", "10", "100")
    fit_and_size()
