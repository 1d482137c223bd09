"""Plain pytrees for the objects that every call makes."""

import dataclasses
from typing import Any, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the structure, and not a leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """A frozen dataclass and a pytree. Equinox's modules cost 0.1 ms for each method call."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(
            dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)
        )
