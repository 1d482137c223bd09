"""Saying so when JAX compiles a program that holds a solver, such as a user's own `jit`.

That happens after jfluid has returned, so it is known only from the events that JAX reports.
"""

import contextlib
import functools
import threading

import jax

from jfluid.jaxtools.executables import COMPILING
from jfluid.support import progress

_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_COMPILING = "/jax/core/compile/backend_compile_duration"


class _State(threading.local):
    def __init__(self) -> None:
        self.holds_a_solver = False
        self.waits: list[contextlib.ExitStack] = []


_state = _State()


def expect() -> None:
    """Note that the program which JAX is tracing in this thread holds a solver."""
    _listen()
    _state.holds_a_solver = True


@functools.cache
def _listen() -> None:
    jax.monitoring.register_scalar_listener(_begin)
    jax.monitoring.register_event_duration_secs_listener(_end)


def _begin(event: str, *_: object, **__: object) -> None:
    if event in (_LOWERING, _COMPILING) and _state.holds_a_solver:
        wait = contextlib.ExitStack()
        wait.enter_context(progress.waiting(COMPILING, compiles=True))
        _state.waits.append(wait)


def _end(event: str, *_: object, **__: object) -> None:
    if event in (_LOWERING, _COMPILING) and _state.waits:
        _state.waits.pop().close()
        _state.holds_a_solver = event == _LOWERING or bool(_state.waits)
