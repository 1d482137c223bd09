"""The public names."""

from jfluid.laws.accuracy import AccuracyWarning
from jfluid.laws.asymptotic import asymptotic_sf
from jfluid.laws.delay import delay
from jfluid.laws.passage import first_passage
from jfluid.laws.simulate import simulate
from jfluid.laws.stationary import stationary
from jfluid.laws.tandem import tandem
from jfluid.laws.transient import transient
from jfluid.methods.options import Doubling, Recurrence, Transform
from jfluid.models.countable import BirthDeath, BusyPeriod, LevelSource, PoissonBursts
from jfluid.models.finite import OnOff, Source, superpose
from jfluid.models.queue import FluidQueue

__all__ = [
    "AccuracyWarning",
    "BirthDeath",
    "BusyPeriod",
    "Doubling",
    "FluidQueue",
    "LevelSource",
    "OnOff",
    "PoissonBursts",
    "Recurrence",
    "Source",
    "Transform",
    "asymptotic_sf",
    "delay",
    "first_passage",
    "simulate",
    "stationary",
    "superpose",
    "tandem",
    "transient",
]
