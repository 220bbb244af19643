"""Models that tempt a solver into a false claim, with one file for each family."""

from tests.generated.families import degenerate, far, forms, offsets, powers, starts, weights

FAMILIES = {
    "powers": powers.MODELS,
    "starts": starts.MODELS,
    "offsets": offsets.MODELS,
    "forms": forms.MODELS,
    "weights": weights.MODELS,
    "degenerate": degenerate.MODELS,
    "far": far.MODELS,
}
