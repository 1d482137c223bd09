"""Markov-modulated fluid queues in JAX.

The names below are the whole public interface. Each loads on first use, so that the command
line can print its help without importing JAX.
"""

import importlib
from typing import TYPE_CHECKING

from jfluid.jaxtools import precision

if TYPE_CHECKING:
    from jfluid._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'jfluid' has no attribute {name!r}")
        api = importlib.import_module("jfluid._api")
        globals().update({key: getattr(api, key) for key in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'jfluid' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))


__version__ = "0.1.0"

precision.turn_on()
