"""Solves the two problems of each seed in a range, and counts the outcomes.

It fails if one is wrong.
"""

import argparse
import collections
import sys

import jax

from tests.generated.check import Case
from tests.generated.judge import ModelCase


def _parser():
    parser = argparse.ArgumentParser("python -m tests.generated", description=__doc__)
    parser.add_argument("start", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("--how", choices=["bare", "jit", "vmap"], default="bare")
    parser.add_argument("--large", action="store_true", help="models that take interior steps")
    parser.add_argument(
        "--only", default="", help="such as 'fit 1 float32' or 'offsets Huber float64', or a part"
    )
    return parser


def main():
    options, groups = _parser().parse_args(), collections.defaultdict(list)
    for seed in range(options.start, options.stop):
        for case in [Case.of(seed, True)] if options.large else [Case.of(seed), ModelCase.of(seed)]:
            if options.only in str(case):
                groups[case].append(seed)
    families, totals = (collections.defaultdict(collections.Counter) for _ in range(2))
    for case, seeds in groups.items():
        found = dict(zip(seeds, case.outcomes(seeds, options.how), strict=True))
        kinds = (text.split(":")[0] for text in found.values())
        counts = collections.Counter("wrong" if "wrong" in kind else kind for kind in kinds)
        print(case, dict(counts), flush=True)
        for seed, text in found.items():
            if text != "right":
                print(f"    {seed}: {text}")
        families[str(case).split()[0], case.dtype].update(counts)
        totals[case.dtype].update(counts)
        jax.clear_caches()
    print()
    for (family, dtype), counts in sorted(families.items()):
        print(family, dtype, dict(counts))
    for dtype, counts in sorted(totals.items()):
        decided = 1 - counts["no verdict"] / counts.total()
        print(f"{dtype}: {decided:.2%} of {counts.total()} decided", dict(counts))
    sys.exit(any(counts["wrong"] for counts in totals.values()))


if __name__ == "__main__":
    main()
