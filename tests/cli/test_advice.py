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
DAYTIME_TOTALS = SERIES.cumsum()[HOURS.hour >= 8]
CORRECTED = pd.concat([SERIES, SERIES[50:70] + 1])
BY_THE_SECOND = SERIES.set_axis(pd.RangeIndex(36_000, 36_240, name="timestamp"))
DAYS_FIRST, MONTHS_FIRST = (
    SERIES.set_axis((HOURS + pd.Timedelta("48D")).strftime(f"{order}/%Y %H:%M"))
    for order in ("%d/%m", "%m/%d")
)
SECONDS = np.random.default_rng(1).uniform(0, 3600, 240).round() * (np.arange(240) > 0)
UNEVEN = SERIES.set_axis(HOURS + pd.to_timedelta(SECONDS * (np.arange(240) < 239), "s"))
THOUSANDS = (1000 + SERIES).map("{:,.0f}".format).str.replace(",", ".")
THOUSANDS[0:1] = "999"
IN_ALL, WITH_1000 = SERIES.sum(), 999 + (1000 + SERIES[1:]).sum()
IMPORTED = 336 * 0.317241

# The file; the options that were given; the advice to follow; the right total, and hours.
CASES = [
    ("uneven_power.csv", "", r"--rate --bin \d+", 221.92 * 259_200, 72),
    ("tariffs_in_rows.csv", "", r"--where 'Register=Imp.*", IMPORTED, 336),
    ("tariffs_in_rows.csv", "", r"--where 'Register=Exp.*", 336 * 0.292717, 336),
    ("tariffs_in_rows.csv", "--where 'Register=Import Peak'", "--where .*(?= inst)", IMPORTED, 336),
    ("hourly_among_quarters.csv", "", r"--column '.*'(?=, or)", 168 * 0.846905, 168),
    ("counter_idle_rows_absent.csv", "", "--counter", 480 * 0.489167, 480),
    ("signed_net_power.csv", "", "--part positive", 672 * 236.341, 336),
    ("signed_net_power.csv", "", "--part negative", 672 * 309.613, 336),
    ("signed_net_power.csv", "", r"--net \w+", 1800 * 672 * 309.613, 336),
    (BY_DAY[BY_DAY > 0], "", r"--events --bin \d+", BY_DAY.sum(), 232),
    (BY_DAY[BY_DAY > 0], "", r"--dt \d+", BY_DAY.sum(), 160),
    (DAYTIME_TOTALS, "--counter", r"--bin \d+", SERIES[9:].sum(), 231),
    (DAYTIME_TOTALS, "--counter", r"--dt \d+", SERIES[HOURS.hour > 8].sum(), 150),
    (UNEVEN.cumsum(), "--counter", r"--bin \d+", SERIES[1:].sum(), 239),
    (SERIES.sort_values().set_axis(HOURS), "", "--no-counter", IN_ALL, 240),
    (CORRECTED, "", r"--events --bin \d+", CORRECTED.sum(), 240),
    (CORRECTED, "", r"--dt \d+", CORRECTED.sum(), 260),
    (pd.concat([SERIES[:120], QUARTERS]), "", "--rate", 3600 * SERIES[:-1].sum(), 239),
    (
        pd.concat([SERIES[:120], QUARTERS]),
        "",
        r"--bin \d+",
        SERIES[:120].sum() + QUARTERS.sum(),
        239,
    ),
    (UNEVEN, "", r"--events --bin \d+", IN_ALL, 240),
    (UNEVEN.rename("kW") * 0 + 2, "--bin 3600", "--rate", 2 * 239 * 3600, 239),
    (JUMBLED, "", r"--dt \d+", IN_ALL, 240),
    (DAYS_FIRST, "", "--dayfirst", IN_ALL, 240),
    (MONTHS_FIRST, "", "--monthfirst", IN_ALL, 240),
    (THOUSANDS, "", "--decimal ,", WITH_1000, 240),
    (THOUSANDS, "", r"--decimal \.", 999 + (WITH_1000 - 999) / 1000, 240),
    (BY_THE_SECOND, "", "--time-unit s", IN_ALL, 240 / 3600),
    (BY_THE_SECOND, "", "--time-unit d", IN_ALL, 240 * 24),
]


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


@pytest.mark.parametrize(("content", "given", "advice", "expected", "hours"), CASES)
def test_following_the_advice(read, tmp_path, content, given, advice, expected, hours):
    if isinstance(content, str):
        path = KINDS / content
    else:
        content.to_csv(path := tmp_path / "trace.csv", index_label=content.index.name or "time")
    message = read(path, *shlex.split(given))
    assert isinstance(message, str)
    trace, _ = read(path, *shlex.split(given), *shlex.split(re.search(advice, message)[0]))
    # The advised bin may leave out the end of uneven readings, which does not fill one.
    tolerance = 5e-3 if path.name == "uneven_power.csv" else 1e-5
    assert total(trace) == pytest.approx(expected, rel=tolerance)
    assert len(trace.rates) * trace.dt == pytest.approx(3600 * hours, rel=tolerance)


COUNTED = SERIES.to_frame().reset_index(drop=True).assign(at=3600 * (np.arange(240) * 97 % 240))
IN_WORDS = SERIES.set_axis(pd.Index([f"step {i} of the run" for i in range(240)], name="time"))


@pytest.mark.parametrize(
    ("table", "given", "named", "value", "expected"),
    [
        (COUNTED, "--column use --events --bin 3600", "--time-column", "at", IN_ALL),
        (IN_WORDS, "", "--dt", 3600, IN_ALL),
        (UNEVEN, "", "--dt", 3600, IN_ALL),
        (SERIES, "--bin 5400", "--events", None, IN_ALL),
        (pd.DataFrame(index=UNEVEN.index), "", "--bin", 3600, 240),
    ],
)
def test_giving_an_option_that_is_named(read, tmp_path, table, given, named, value, expected):
    table.to_csv(path := tmp_path / "trace.csv", index=table is not COUNTED)
    assert named in read(path, *shlex.split(given))
    trace, _ = read(path, *shlex.split(given), named, *[value] * (value is not None))
    assert total(trace) == pytest.approx(expected)


def test_choosing_a_sheet(read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        SERIES.to_excel(book, sheet_name="gas")
        (2 * SERIES).to_excel(book, sheet_name="water")
    assert re.search("water.*--sheet", read(path))
    assert total(read(path, "--sheet", "water")[0]) == pytest.approx(2 * IN_ALL)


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
