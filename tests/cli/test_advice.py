"""The options that an error names give the right trace, when they are pasted as printed."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from jfluid.cli import fit, fit_input
from tests.traces.test_kinds import AMOUNTS, HOURS, KINDS

SERIES = pd.Series(AMOUNTS, HOURS, name="use")
BY_DAY = SERIES.where(HOURS.hour >= 8, 0.0)
QUARTERS = SERIES[120:].asfreq("15min", "ffill")[:-1]
JUMBLED = SERIES.set_axis(HOURS + pd.to_timedelta(np.repeat([400, 0, 700, 90, 900, 200], 40), "D"))


class Read(Exception):
    """Carries the traces out of the command, before it fits them."""


@pytest.fixture
def read(jfluid, monkeypatch):
    """The traces that `jfluid fit` reads, or its error."""
    really = fit_input.read

    def stop(*arguments, **options):
        raise Read(*really(*arguments, **options))

    monkeypatch.setattr(fit.fit_input, "read", stop)

    def run(*arguments):
        try:
            return jfluid("fit", *arguments)[2]
        except Read as done:
            return done.args

    return run


def total(trace):
    return trace.rates.sum() * trace.dt


@pytest.mark.parametrize(
    ("content", "given", "advice", "expected_total", "expected_time"),
    [
        ("uneven_power.csv", "", r"--rate --bin \d+", 221.92 * 259_200, 259_200),
        ("tariffs_in_rows.csv", "", r"--where 'Register=Imp.*", 336 * 0.317241, 336 * 3600),
        ("tariffs_in_rows.csv", "", r"--where 'Register=Exp.*", 336 * 0.292717, 336 * 3600),
        (
            "tariffs_in_rows.csv",
            "--where 'Register=Import Peak'",
            r"--where .*(?= instead)",
            336 * 0.317241,
            336 * 3600,
        ),
        ("hourly_among_quarters.csv", "", r"--column '.*'(?=, or)", 168 * 0.846905, 168 * 3600),
        ("counter_idle_rows_absent.csv", "", "--counter", 480 * 0.489167, 480 * 3600),
        ("signed_net_power.csv", "", "--part positive", 672 * 236.341, 672 * 1800),
        ("signed_net_power.csv", "", r"--net \w+", 1800 * 672 * 309.613, 672 * 1800),
        (BY_DAY[BY_DAY > 0], "", r"--events --bin \d+", BY_DAY.sum(), 232 * 3600),
        (BY_DAY[BY_DAY > 0], "", r"--dt \d+", BY_DAY.sum(), 160 * 3600),
        (SERIES.cumsum()[HOURS.hour >= 8], "--counter", r"--bin \d+", SERIES[9:].sum(), 231 * 3600),
        (
            pd.concat([SERIES, SERIES[50:70] + 1]),
            "",
            r"--events --bin \d+",
            SERIES.sum() + SERIES[50:70].sum() + 20,
            240 * 3600,
        ),
        (pd.concat([SERIES[:120], QUARTERS]), "", "--rate", 3600 * SERIES[:-1].sum(), 239 * 3600),
        (JUMBLED, "", r"--dt \d+", SERIES.sum(), 240 * 3600),
        (
            SERIES.set_axis(
                pd.date_range("2024-03-01", periods=240, freq="h").strftime("%d/%m/%Y %H:%M")
            ),
            "",
            "--dayfirst",
            SERIES.sum(),
            240 * 3600,
        ),
        (
            SERIES.set_axis(pd.RangeIndex(36_000, 36_240, name="timestamp")),
            "",
            "--time-unit s",
            SERIES.sum(),
            240,
        ),
    ],
)
def test_following_the_advice(
    read, tmp_path, content, given, advice, expected_total, expected_time
):
    if isinstance(content, str):
        path = KINDS / content
    else:
        content.to_csv(path := tmp_path / "trace.csv", index_label=content.index.name or "time")
    message = read(path, *shlex.split(given))
    assert isinstance(message, str)
    trace, _ = read(path, *shlex.split(given), *shlex.split(re.search(advice, message)[0]))
    assert total(trace) == pytest.approx(
        expected_total, rel=5e-3 if "uneven" in path.name else 1e-5
    )
    assert len(trace.rates) * trace.dt == pytest.approx(expected_time, rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "rows", "supply", "demand"),
    [
        (["solar.csv", "--demand-file", KINDS / "use.csv"], 336, 0.493417, 0.415836),
        (
            [
                "tariffs_in_rows.csv",
                *("--where", "Register=Export Peak", "--where", "Register=Export Offpeak"),
                *("--demand-where", "Register=Import Peak"),
                *("--demand-where", "Register=Import Offpeak"),
            ],
            336,
            0.292717,
            0.317241,
        ),
        (["signed_net_power.csv", "--net", "grid_W"], 672, 1800 * 309.613, 1800 * 236.341),
        (
            ["month_2024_01.csv", KINDS / "month_2024_02.csv", "--steady-demand", 2],
            1440,
            0.513172,
            2,
        ),
    ],
)
def test_each_way_to_give_a_demand(read, arguments, rows, supply, demand):
    traces = read(KINDS / arguments[0], *arguments[1:])
    assert [len(trace.rates) for trace in traces] == [rows, rows]
    assert [total(trace) / rows for trace in traces] == pytest.approx([supply, demand], rel=1e-5)
