"""The tolerances on which a status, an active set or a derivative depends.

A constant that only steers the search stands beside the code that it steers.
"""

# What success needs.
TOL, COARSE_TOL = 1e-8, 1e-4  # The default `tol` in float64, and in any coarser arithmetic.
TARGET = 0.5  # The share of it that is worked for. The rest is for rounding and for pinning x.
EXCUSED_DIGITS = 0.7  # Rounding excuses no more than this power of `tol`: two of eight digits.
DERIVATIVE_TOL, COARSE_DERIVATIVE_TOL = 1e-6, 1e-3  # A derivative's error, beside its norm.

# What counts as unbounded.
FAR = 1e20  # Growth of x.
LARGEST_X, LARGEST_F = 0.35, 0.75  # Powers of the largest float, beyond which products overflow.

# In measured rounding errors of f. The measurement is a median, and not a bound.
OUTLYING_ERRORS = 3  # The lowest of many values can be this far below the true one.
SIGNIFICANT_ERRORS = 4  # A difference of two values means something beyond this.
MODEL_ERRORS = 8  # The model and f as it was written may differ by this.
EXCUSED_ERRORS = 16  # A bound within this counts as rounding.

# In units in the last place.
DEPENDENT_ULPS = 0.2  # k columns are dependent if they cancel to k times this, beside their terms.
RAY_ULPS = 2  # A ray keeps to a row if such a move of its end would put it there.
KINK_ULPS = 2  # Such a move of x changes the kinks' arguments by as much as their own rounding.
SLOPE_ULPS = 2  # A projection that moves a slope by no more has left it alone.
SOLVE_ULPS = 2  # The linear solve of a derivative ends at this residual, beside its terms.
GRADIENT_ULPS = 4  # The rounding of a gradient, beside its terms.
EXACT_ULPS = 4  # Optimality conditions that hold to this, beside their terms, need no more work.
FLAT_ULPS = 4  # A slope that changes f by less, over the certificate's ball, may be rounding.
PROOF_ULPS = 4  # In a proof that nothing is feasible, a gradient so small beside its terms is 0.
EIGENVALUE_ULPS = 8  # Beside the largest, a form's eigenvalue is 0 if it is so small.
VALUE_ULPS = 8  # The rounding of a value of f, where it has not been measured.
FORM_ULPS = 16  # The error in the curvature of a form, beside its typical curvature.
BLOCK_ULPS = 32  # A ray nears a far limit if it does so by more than this, beside its terms.
STEP_ULPS = 64  # Rounding alone explains a step this short.

# Powers of the rounding unit, relative to the terms of what is compared.
RESIDUAL = 0.8  # What rounding may leave in a row of a constraint, or of a derivative's equations.
CANCELLATION = 0.75  # What a longer computation may lose: f itself, a norm, an eigenvalue.
NEARBY = 0.4  # Further than a converged point lies from its kinks, and too near to show curvature.

# An entry at zero has the rounding of one that is this share of a typical entry.
LEAST_ENTRY = 1e-3
