"""Writes synthetic.csv: two weeks of five-minute totals, simulated from a known source."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jfluid as jf

if __name__ == "__main__":
    source = jf.superpose(jf.OnOff(1, 1 / 7200, 1 / 3600, 2.0), jf.OnOff(4, 1 / 600, 1 / 300))
    times = 300.0 * np.arange(4033)
    totals = jf.simulate(jf.FluidQueue(source, 0.0), times, jax.random.key(0), paths=1)[:, 0]
    stamps = pd.date_range("2024-01-01", periods=4032, freq="5min", name="time")
    table = pd.Series(np.diff(totals).round(1), stamps, name="kJ").to_csv()
    note = "# Synthetic: simulated by make_synthetic.py, not measured.\n"
    Path(__file__).with_name("synthetic.csv").write_text(note + table)
