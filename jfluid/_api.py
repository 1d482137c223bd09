"""The public names."""

from jfluid.laws.accuracy import AccuracyWarning
from jfluid.laws.asymptotic import asymptotic_sf
from jfluid.laws.bound import bound_sf
from jfluid.laws.delay import delay
from jfluid.laws.episodes import episodes
from jfluid.laws.passage import first_passage
from jfluid.laws.priority import priority
from jfluid.laws.simulate import simulate
from jfluid.laws.stationary import stationary
from jfluid.laws.tandem import tandem
from jfluid.laws.transient import transient
from jfluid.models.countable import BirthDeath, BusyPeriod, PoissonBursts
from jfluid.models.finite import OnOff, Source
from jfluid.models.levels import LevelSource
from jfluid.models.many import copies, superpose
from jfluid.models.queue import FluidQueue
from jfluid.models.regimes import Regimes
from jfluid.models.schedule import Schedule
from jfluid.planning.sensitivity import sensitivity
from jfluid.planning.sizing import max_sources, size_buffer, size_capacity
from jfluid.planning.sweep import sweep
from jfluid.solve.options import Doubling, Recurrence, Transform
from jfluid.traces.check.report import check_fit
from jfluid.traces.fit.bursts import bursts
from jfluid.traces.fit.fitting import FitWarning, fit, fit_queue
from jfluid.traces.read.reading import read_trace
from jfluid.traces.replay import replay

__all__ = [
    "AccuracyWarning",
    "BirthDeath",
    "BusyPeriod",
    "Doubling",
    "FitWarning",
    "FluidQueue",
    "LevelSource",
    "OnOff",
    "PoissonBursts",
    "Recurrence",
    "Regimes",
    "Schedule",
    "Source",
    "Transform",
    "asymptotic_sf",
    "bound_sf",
    "bursts",
    "check_fit",
    "copies",
    "delay",
    "episodes",
    "first_passage",
    "fit",
    "fit_queue",
    "max_sources",
    "priority",
    "read_trace",
    "replay",
    "sensitivity",
    "simulate",
    "size_buffer",
    "size_capacity",
    "stationary",
    "superpose",
    "sweep",
    "tandem",
    "transient",
]
