"""Whether a full store runs out within a time, from any phase of its schedule."""

import numpy as np
from jaxtyping import Array, Float

from jfluid.jaxtools.arrays import Number, Numbers
from jfluid.jaxtools.tracing import backend, on_host, traced_leaves
from jfluid.laws.law import Law
from jfluid.methods.core.questions import OutageProblem
from jfluid.methods.core.solution import Tolerance
from jfluid.models.queue import FluidQueue, require_queue, system_of
from jfluid.models.start import check_initial
from jfluid.solve.choice import choose
from jfluid.solve.facts import Facts
from jfluid.solve.run import Query, start

_FOR_A_SIZE = Tolerance(1e-3, 1e-18)
_FOR_A_CHANCE = Tolerance(1e-2, 1e-18)  # it is only shown beside a size, and falls far faster


class OutageLaw(Law):
    """The time for which a store lasts. It is known at one time only."""

    def outage(self) -> Float[Array, ""]:
        """The chance that the store has been empty by then."""
        return self._present("The chance of an outage", self._summary(Query("outage")))

    def least_buffer(self) -> Float[Array, ""]:
        """The least store for which that chance meets the target."""
        answer = self._summary(Query("least_buffer", unit=0.0), np.inf)
        return self._present("The size for an outage", answer)


def from_any_phase(
    queue: FluidQueue, t: Number, initial: Numbers | None, target: Number | None = None
) -> OutageLaw:
    """For a finite buffer, and a schedule that repeats. With a target, the buffer is a guess."""
    valid = require_queue(queue)
    system = system_of(queue)
    first_state, valid_start = check_initial(initial, system)
    valid &= valid_start
    problem = OutageProblem(
        system,
        on_host(t)[None],
        first_state,
        level=on_host(system.buffer),
        target=np.ones(()) if target is None else target,
    )
    facts = Facts(problem, None, _FOR_A_CHANCE if target is None else _FOR_A_SIZE, "outage")
    inputs = queue, traced_leaves(initial, t, target)
    return OutageLaw(start(facts, choose(facts)), backend(valid).reshape(valid, 1), inputs)
