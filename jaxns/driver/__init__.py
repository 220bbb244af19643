"""Runs any method to a certificate.

A solve is one or more runs (`minimise`), each on one function in one set of units (`run`). A run is
a loop of outer steps around a loop of inner passes (`loop`), on the envelope (`primal_dual`,
`envelope`) or on f itself (`trust_region`).
"""

from jaxns.driver.loop import Quota
from jaxns.driver.minimise import Checkpoint, Driver
from jaxns.driver.multipliers import Multipliers, multipliers_of
from jaxns.driver.task import Outcome, Task, Timer

__all__ = [
    "Checkpoint",
    "Driver",
    "Multipliers",
    "Outcome",
    "Quota",
    "Task",
    "Timer",
    "multipliers_of",
]
