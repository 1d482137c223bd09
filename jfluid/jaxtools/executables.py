"""Machine code from XLA: how hard it is optimised, and storing it in the cache."""

import contextlib
import copyreg
import enum
import functools
import gc
import pickle
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled, Lowered

from jfluid.jaxtools import fingerprint
from jfluid.support import cache, progress

COMPILING = "Compiling for this kind of question and size of model"


class Tier(enum.IntEnum):
    """The ways to run a function. Each takes longer to prepare than the last, and runs faster.

    UNOPTIMISED code compiles in a third of the time of FULL code, and runs about four times as
    long. QUICK code compiles in two thirds of the time, and runs up to a third longer.
    """

    NUMPY = 0
    UNOPTIMISED = 1
    QUICK = 2
    FULL = 3


class Executable(NamedTuple):
    run: Compiled
    tier: Tier
    build_seconds: float


def build(lower: Callable[[], Lowered], tier: Tier, name: str | None) -> Executable:
    """Compile a program, and store it under its name, if it has one."""
    is_stored = name is not None and cache.folder() is not None
    began = time.monotonic()
    with progress.waiting(COMPILING, compiles=True):
        with no_garbage_collection():
            lowered = lower()
        if is_stored and jax.config.values["jax_compilation_cache_dir"]:
            _hide_from_jax_cache(lowered)
        code = lowered.compile(_options(tier) or None)
    executable = Executable(code, tier if _options(tier) else Tier.FULL, time.monotonic() - began)

    if name is not None and is_stored and fingerprint.source_is_unchanged():
        _store(name, executable)
    return executable


def _hide_from_jax_cache(lowered: Lowered) -> None:
    """Give the program a new name. What JAX loads from its own cache cannot be serialised again."""
    from jax.extend.mlir import ir

    module: Any = lowered.compiler_ir("stablehlo")
    name = ir.StringAttr.get(f"jfluid_{secrets.token_hex(8)}", module.context)
    module.operation.attributes["sym_name"] = name


def load(name: str | None) -> Executable | None:
    """The program that was stored under this name, if there is one that loads."""
    data = None if name is None else cache.read(name)
    if data is None:
        return None
    try:
        from jax.experimental import serialize_executable

        (machine_code, inputs, outputs), device_numbers, tier, build_seconds = pickle.loads(data)
        if b"lapack" in machine_code:
            _link_lapack()
        devices = [device for device in jax.devices() if device.id in device_numbers]
        code = serialize_executable.deserialize_and_load(
            machine_code, inputs, outputs, execution_devices=devices
        )
    except Exception:  # whatever is wrong with it, compiling again replaces it
        return None
    return Executable(code, tier, build_seconds)


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. Stored code would crash without that."""
    jax.jit(jax.lax.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), float))


def _store(name: str, executable: Executable) -> None:
    code, tier, build_seconds = executable
    try:
        from jax.experimental import serialize_executable

        loaded: Any = code.runtime_executable()
        device_numbers = [device.id for device in loaded.local_devices()]
        serialised = serialize_executable.serialize(code)
        data = pickle.dumps((serialised, device_numbers, tier, build_seconds))
    except Exception:  # not every device can serialise every program
        return
    cache.write(name, data)


def _default_layout() -> object:
    return getattr(jax.core.ShapedArray((), float), "layout", None)


def _reduce_layout(layout: Any) -> Any:
    return (_default_layout, ()) if layout is _default_layout() else layout.__reduce_ex__(2)


# JAX 0.12 knows its default layout by identity, which pickle would lose.
if _default_layout() is not None:
    copyreg.pickle(type(_default_layout()), _reduce_layout)


@contextlib.contextmanager
def no_garbage_collection() -> Iterator[None]:
    """Pause the collector. Tracing makes little garbage, and searching for it adds a fifth."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _options(tier: Tier) -> dict[str, Any]:
    """XLA's options for a tier. On other devices than a CPU, all code is FULL."""
    if tier == Tier.FULL or jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {}
    if tier == Tier.UNOPTIMISED:
        options["xla_backend_optimization_level"] = 0
    if jax.__version_info__ < (0, 11):  # later versions lack this older, quicker code generator
        options["xla_cpu_use_fusion_emitters"] = False
    return options
