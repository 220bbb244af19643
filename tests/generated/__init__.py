"""Seeded problems in scrambled units, whose statuses, multipliers and derivatives are known.

Each seed gives two: a piecewise quadratic program from `problems`, which `check` judges, and a
model from `families`, which `judge` does. `python -m tests.generated 0 5000` solves 10,000.
"""
