"""Writes home.csv: a year of half hours for a synthetic home with solar panels, at 40° north."""

from pathlib import Path

import numpy as np
import pandas as pd


def _noise(rng, count, memory):
    """A Gaussian series of variance 1, which forgets itself in so many steps."""
    values, kept = rng.normal(size=count), np.exp(-1 / memory)
    for i in range(1, count):
        values[i] = kept * values[i - 1] + np.sqrt(1 - kept**2) * values[i]
    return values


def home(latitude=40.0, days=365, seed=0):
    """The panels' output and the home's use, in kW. Dull days use more."""
    rng = np.random.default_rng(seed)
    stamps = pd.date_range("2023-01-01", periods=48 * days, freq="30min", name="time")
    hour, day = np.arange(48 * days) % 48 / 2 + 0.25, np.arange(48 * days) // 48
    tilt, north = -0.41 * np.cos(2 * np.pi * (day + 10) / 365), np.radians(latitude)
    sun = np.sin(north) * np.sin(tilt) - np.cos(north) * np.cos(tilt) * np.cos(hour * np.pi / 12)
    weather = _noise(rng, len(hour), 60)
    clear = 1 / (1 + np.exp(-0.8 - 1.3 * weather - 0.6 * _noise(rng, len(hour), 2)))
    habits = 0.3 + 0.3 * np.exp(-((hour - 7.5) ** 2) / 2) + 0.7 * np.exp(-((hour - 19) ** 2) / 8)
    use = habits * np.exp(0.45 * _noise(rng, len(hour), 3) - 0.1 * weather)
    return pd.DataFrame({"solar [kW]": 3.5 * sun.clip(0) * clear, "use [kW]": use}, stamps).round(2)


if __name__ == "__main__":
    note = "# Synthetic: simulated by make_home.py, not measured.\n"
    Path(__file__).with_name("home.csv").write_text(note + home().to_csv(date_format="%F %R"))
