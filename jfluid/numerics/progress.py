"""How a long computation tells the command line how far it is."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)
"""Called with the finished share of the work. Set it only around calls that are not traced."""
