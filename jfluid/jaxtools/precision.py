"""JAX's 64-bit mode."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

ROUNDOFF = 2.0**-53


class _OnImport:
    """Turns the mode on when JAX is imported. An environment variable would reach subprocesses."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name != "jax":
            return None
        sys.meta_path.remove(self)
        try:
            spec = importlib.util.find_spec(name)
        finally:
            sys.meta_path.insert(0, self)
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_turn_on(module: ModuleType) -> None:
                execute(module)
                turn_on()

            spec.loader.exec_module = execute_and_turn_on  # type: ignore[method-assign]
        return spec


def turn_on() -> None:
    """Turn 64-bit mode on: now if JAX is loaded, and otherwise as soon as it is."""
    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, _OnImport)]
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _OnImport())


def require_float64() -> None:
    """Refuse to compute in 32 bits."""
    import jax

    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "jfluid needs JAX's 64-bit mode, since float32 cannot hold six digits of a tail, and "
            "it has been turned off: call jax.config.update('jax_enable_x64', True)."
        )
