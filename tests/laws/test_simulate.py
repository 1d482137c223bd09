import jax
import numpy as np
import pytest

import jfluid as jf
from tests.oracles import cases, queue_of

PATHS = 40_000


def assert_agrees(samples, x, sf):
    seen, sf = (np.asarray(samples)[..., None] > np.array(x)).mean(-2), np.array(sf)
    assert (abs(seen - sf) <= 4.5 * np.sqrt(sf * abs(1 - sf) / PATHS) + 2 / PATHS).all()


@pytest.mark.parametrize(
    "case",
    cases(
        "transient",
        "transform",
        where=lambda c: c["quantity"] == "sf" and c["name"].startswith(("tied", "finite", "init")),
    ),
)
def test_samples_follow_the_reference_laws(case):
    start = {"initial": case["initial"], "level": case.get("level", 0.0)}
    samples = jf.simulate(queue_of(case), case["t"], jax.random.key(0), paths=PATHS, **start)
    assert_agrees(samples, case["x"], case["values"])


def test_a_path_is_followed_through_unsorted_times():
    queue, t = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8), np.array([[6.0, 0.0], [1.0, 6.01]])
    samples = jf.simulate(queue, t, jax.random.key(1), paths=PATHS)
    assert samples.shape == (2, 2, PATHS)
    assert abs(samples[1, 1] - samples[0, 0]).max() <= 0.01 * 1.2 + 1e-12
    assert_agrees(samples, [0, 0.5, 2], jf.transient(queue, t).sf([0, 0.5, 2]))


def test_a_level_above_the_buffer_is_refused():
    with pytest.raises(ValueError, match="buffer holds only 1"):
        jf.simulate(jf.FluidQueue(jf.OnOff(1, 1, 1), 1, 1), 1, jax.random.key(0), paths=1, level=2)
