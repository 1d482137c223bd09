"""The public names."""

from jfluid.laws.accuracy import AccuracyWarning
from jfluid.laws.simulate import simulate
from jfluid.laws.transient import transient
from jfluid.methods.options import Recurrence
from jfluid.models.finite import OnOff, Source, superpose
from jfluid.models.queue import FluidQueue

__all__ = [
    "AccuracyWarning",
    "FluidQueue",
    "OnOff",
    "Recurrence",
    "Source",
    "simulate",
    "superpose",
    "transient",
]
