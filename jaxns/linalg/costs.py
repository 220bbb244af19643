"""Rough prices of work on a CPU core, in seconds. Only their ratios matter."""

FLOP = 2.5e-11  # In a product of matrices.
ENTRY = 1e-9  # Reading, changing and writing one number.
SMALL_CALL = 6e-7  # The LAPACK calls on one small matrix of a batch.
