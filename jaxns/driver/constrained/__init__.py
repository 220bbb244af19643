"""Minimises under constraints, by runs on an exact penalty function whose weights it finds.

A row's weight puts a cap on its multiplier. Under caps that are high enough, a minimiser of the
penalty function is feasible, and its certificate holds for f at every feasible point. Caps that are
far too high magnify rounding. If runs keep ending at infeasible points, one minimises the violation
alone, and so finds a feasible point or proves that there is none.
"""

from jaxns.driver.constrained.plan import first_plan, plan_from
from jaxns.driver.constrained.runs import conclude, prepare, review

__all__ = ["conclude", "first_plan", "plan_from", "prepare", "review"]
