"""The manual, the public interface, and what importing and calling cost."""

import contextlib
import doctest
import inspect
import json
import re
import shlex
import subprocess
import sys
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jfluid as jf
from experiments import dimensioning, manual
from experiments.campaigns import kink_campaign, method_campaign, traced_campaign
from experiments.manual import PAGES, blocks
from jfluid.cli import main, model_file
from jfluid.laws.stationary import StationaryLaw
from tests.oracles import ROOT


def run(cells, folder):
    namespace = {}
    with contextlib.chdir(folder):
        for cell in cells:
            exec(cell, namespace)
    plt.close("all")
    return namespace


LONG = (
    "tutorial",
    "models",
    "schedules",
    "regimes",
    "priorities",
    "butools",
    "fitting",
    "many-sources",
    "episodes",
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.stem in LONG))
        for p in PAGES
        if blocks(p, "python")
    ],
    ids=lambda p: p.name,
)
def test_examples_in_the_manual_print_what_they_say(page):
    namespace = {}
    for block in blocks(page, "python"):
        with contextlib.chdir(ROOT):
            for claimed, printed in manual.claims(block, namespace):
                assert printed == claimed
    plt.close("all")
    assert namespace["jf"] is jf


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_in_the_manual(page):
    for path, part in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if part:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert part in [title.lower().replace(" ", "-") for title in titles]


PUBLIC = {name: getattr(jf, name) for name in jf.__all__}
PUBLIC |= {f"law.{n}": getattr(StationaryLaw, n) for n in dir(StationaryLaw) if n[0] != "_"}
SLOW = "priority", "bound_sf", "law.plot_cycle"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in PUBLIC]
)
def test_each_public_name_has_an_example_that_runs(name):
    names = {"jf": jf, "jax": jax, "np": np, "warnings": warnings}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert any(step.want for step in example.examples)
    assert not doctest.DocTestRunner().run(example).failed
    plt.close("all")


def test_strict_modes_can_be_relaxed_around_a_call():
    @jax.jit
    def tail(capacity):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return jf.stationary(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), capacity)).sf(5.0)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert tail(0.8) == pytest.approx(0.0916, rel=1e-3)


def test_commands_and_model_file_in_the_manual(tmp_path):
    page = ROOT / "docs" / "command-line.md"
    with contextlib.chdir(ROOT):
        for line in blocks(page, "sh")[0].splitlines():
            assert main(shlex.split(line)[1:]) == 0
    for text in blocks(page, "toml"):
        (tmp_path / "model.toml").write_text(text)
        assert model_file.queue_of(model_file.read(tmp_path / "model.toml")).buffer == 20


@pytest.mark.parametrize(
    "name", ["tour", "dimensioning", pytest.param("trace_to_battery", marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("ignore:The trace has seasons")
@pytest.mark.timeout(480)
def test_notebooks(name):
    folder = ROOT / "experiments" / "notebooks"
    cells = json.loads((folder / f"{name}.ipynb").read_text("utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    assert run(code, folder)["ax"].get_ylabel()


def test_the_cheapest_design_agrees_with_a_grid_search():
    (_, by_gradient), (_, by_grid) = dimensioning.by_gradient(), dimensioning.by_grid()
    assert by_gradient <= by_grid <= 1.01 * by_gradient


@pytest.mark.slow
def test_a_slice_of_the_campaign_finds_no_fault():
    counts = method_campaign.run(range(5, 29), slow=False)
    assert counts["doubling / huge buffer", "points"] == 96
    assert not any(
        count for (_, outcome), count in counts.items() if outcome in method_campaign.FAULTS
    )


@pytest.mark.slow
def test_a_slice_of_the_campaign_of_traced_calls():
    counts = traced_campaign.run(6, "transient", "on-off", 2, partly=1)
    assert counts["points"] == 36
    assert not any(counts[outcome] for outcome in traced_campaign.OUTCOMES[1:])


@pytest.mark.slow
def test_a_slice_of_the_campaign_at_kinks():
    counts = kink_campaign.run(range(2), [kink_campaign.in_the_open])
    assert counts["in_the_open", "points"] == 56
    assert counts["in_the_open", "wrong"] == 0


def test_public_names_and_signatures_are_those_of_the_manual():
    def spelt(name):
        thing = getattr(jf, name)
        if inspect.isclass(thing) and issubclass(thing, Warning):
            return name
        parameters = list(
            inspect.signature(
                thing.__init__ if inspect.isclass(thing) else thing
            ).parameters.values()
        )
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        return f"{name}{inspect.Signature(bare)}"

    listed = re.findall(r"(?m)^\| `([^`]*)` \|", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert sorted(map(spelt, jf.__all__)) == sorted(
        set(listed) - {"decay_rate()", "plot_cycle(ax=None)"}
    )


def test_importing_turns_on_64_bits_and_loads_nothing_heavy():
    code = (
        "import sys, jfluid, jax; jfluid.fit; "
        "print(jax.numpy.ones(1).dtype, {'matplotlib', 'pandas', 'xarray'} & set(sys.modules))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout == "float64 set()\n"


def test_new_values_and_nearby_sizes_trace_nothing_again():
    def ask(turn_on, capacity, t, points):
        queue, x = jf.FluidQueue(jf.OnOff(2, turn_on, 1.0), capacity), np.linspace(0, 5, points)
        laws = jf.stationary(queue), jf.transient(queue, t), jf.transient(queue, 1e4 * t, initial=0)
        return [law.sf(x) for law in laws]

    ask(0.5, 0.8, 1.0, 5)
    traces = []

    def listen(event, *_, **__):
        traces.extend([event] * ("jaxpr_trace" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        ask(0.43, 0.9, 1.1, 7)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert traces == []
