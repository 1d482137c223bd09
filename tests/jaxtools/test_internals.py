"""What happens when a part of JAX that may change is gone, or is switched off."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jfluid as jf


def answers(queue):
    return [jf.stationary(queue).sf(5.0), jf.transient(queue, 2.0, initial=0).sf(0.5)]


def printed_by(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | environment, text=True).split()


@pytest.mark.slow
def test_questions_are_answered_with_jit_disabled():
    queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8)
    expected = answers(queue)
    with jax.disable_jit():
        np.testing.assert_allclose(answers(queue), expected, 1e-9)
        slope = jax.grad(lambda c: jf.stationary(jf.FluidQueue(queue.source, c)).sf(5.0))(0.8)
    up, down = (jf.stationary(jf.FluidQueue(queue.source, c)).sf(5.0) for c in (0.80001, 0.79999))
    np.testing.assert_allclose(slope, (up - down) / 2e-5, 1e-6)


def test_a_batch_needs_neither_whole_loops_nor_the_old_table_of_batching_rules():
    """Equinox uses that table as it is imported, so it is taken away after that."""
    code = """
import equinox, jax, numpy as np
from jax.interpreters import batching
vars(batching).pop("primitive_batchers", None)
vars(batching).get("_deprecations", {}).pop("primitive_batchers", None)
import jfluid as jf
from jfluid.jaxtools import whole_loops

def tail(c):
    queue = jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), c)
    return jf.transient(queue, 2.0, initial=0, method=jf.Recurrence(32)).sf(0.5)

print(whole_loops.is_available(), jax.jit(jax.vmap(tail))(np.array([0.8, 0.9]))[0])
"""
    is_available, value = printed_by(code, JFLUID_WHOLE_LOOPS="off")
    assert is_available == "False"
    expected = answers(jf.FluidQueue(jf.OnOff(2, 0.5, 1.0), 0.8))[1]
    np.testing.assert_allclose(float(value), expected, 1e-6)
