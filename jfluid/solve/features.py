"""The features of a problem that a solver must know of. One that does not name a feature is never
given a problem that has it.

A feature is the words by which a refusal names it. A source whose states cannot be listed brings
its own, as `ImplicitChain.kind`.
"""

from jfluid.models.classes import ManySources
from jfluid.models.source import InfiniteChain

Feature = str

BUFFER = "a finite buffer"
LEVEL = "a start above 0, or a derivative by the level"
INFINITE = InfiniteChain.kind
MANY = ManySources.kind
VARYING = "a capacity that varies"
VARYING_DELAY = "the delay at a capacity that varies"
SCHEDULE = "a schedule"
PHASES = "times within a cycle"
INITIAL_LAW = "a start from a law"
AVOIDED = "a level to avoid, as `before`"
REGIMES = "regimes"
NOISE = "noise"
PRIORITY = "a class of low priority"
