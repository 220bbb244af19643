"""Seeded problems in scrambled units, whose statuses, multipliers and derivatives are known.

`python -m tests.generated 0 10000` solves any range of them.
"""
