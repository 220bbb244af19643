"""Solves a range of the problems, and counts the outcomes. It fails if one is wrong."""

import argparse
import collections
import sys

import jax

from tests.generated.check import Case, outcomes


def main():
    parser = argparse.ArgumentParser("python -m tests.generated", description=__doc__)
    parser.add_argument("start", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("--how", choices=["bare", "jit", "vmap"], default="bare")
    parser.add_argument("--large", action="store_true", help="models that take interior steps")
    parser.add_argument("--only", default="", help="such as 'fit 1 float32', or a part of that")
    options, groups, total = (
        parser.parse_args(),
        collections.defaultdict(list),
        collections.Counter(),
    )
    for seed in range(options.start, options.stop):
        if options.only in str(case := Case.of(seed, options.large)):
            groups[case].append(seed)
    for case, seeds in groups.items():
        found = dict(zip(seeds, outcomes(case, seeds, options.how), strict=True))
        counts = collections.Counter(text.split()[0].rstrip(":") for text in found.values())
        print(case, dict(counts), flush=True)
        for seed, text in found.items():
            if text != "right":
                print(f"    {seed}: {text}")
        total.update({(case.dtype, text): count for text, count in counts.items()})
        jax.clear_caches()
    print(*(f"{dtype} {text}: {n}" for (dtype, text), n in sorted(total.items())), sep="\n")
    sys.exit(any(text == "wrong" for _, text in total))


if __name__ == "__main__":
    main()
