"""Which branches are compiled."""

import jax
import numpy as np

from jfluid.jaxtools.branching import is_ever_needed


def test_a_branch_stays_once_a_plain_call_has_needed_it():
    kind = object()
    flags = [False, True, False]
    assert [is_ever_needed(kind, "rare", np.array(flag)) for flag in flags] == [False, True, True]


def test_a_trace_needs_a_branch_only_for_itself():
    kind = object()
    assert jax.jit(lambda flag: is_ever_needed(kind, "rare", flag))(False)
    assert not is_ever_needed(kind, "rare", np.array(False))
