"""`explain`: what a solve would make of a function, in words."""

from __future__ import annotations

import dataclasses
import math
import textwrap
from collections.abc import Callable
from typing import Any

from jaxns import inner
from jaxns._arrays import is_sharded
from jaxns.entry.inputs.bounds import box_leaves
from jaxns.entry.inputs.layout import flatten
from jaxns.entry.inputs.modelling import model_of
from jaxns.kinks import Diagnosis, Finding, Form, analyse, diagnose, restrict

_CHOICE = "Write a kink as `maximum`, `minimum`, `abs` or `clip`. A jump has no certificate."
_ROOT = (
    "Write the root of a sum of squares as `jnp.linalg.norm(r)`. For a p-norm, use "
    "`sum(abs(r)**p)` without its root."
)
_TABLE = (
    "Use `segment_max` or `segment_min` outside any loop, with groups that are not traced and not "
    "very uneven. Or index by a padded table of groups, and take `max` or `min` over its last axis."
)
_OWN_CODE = (
    "A custom rule, as in jaxns.oracle or around a search, hides the code. Use plain jax.numpy."
)
_SPELLINGS = {
    **dict.fromkeys(("select_n", "gt", "ge", "lt", "le", "eq", "ne", "sign"), _CHOICE),
    **dict.fromkeys(("floor", "ceil", "round", "rem", "bitcast_convert_type"), _CHOICE),
    **dict.fromkeys(("sqrt", "pow", "cbrt"), _ROOT),
    **dict.fromkeys(("scatter-max", "scatter-min", "scatter_max", "scatter_min"), _TABLE),
    **dict.fromkeys(("argmax", "argmin"), "Use `max` or `min`, or `a[argmax(a)]` as it is."),
    **dict.fromkeys(("sort", "top_k", "cummax", "cummin"), "Sum a range, as `sort(a)[-k:].sum()`."),
    "eigh": "Use the eigenvalues alone, from `eigvalsh`.",
    "svd": "Use the singular values alone, from `svdvals`.",
    "while": "Use `scan`, or `fori_loop` with fixed limits.",
    "shard_map": "Write it with plain arrays, and shard the inputs.",
    "custom": _OWN_CODE,
}
_OTHERWISE = "Write it with arithmetic, `abs`, `maximum`, `max`, `norm` and `sort` from jax.numpy."


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. A finding has an `operation`, and the `place` of its call."""

    kinks: list[Finding]
    fallbacks: list[Finding]
    text: str

    def __repr__(self) -> str:
        return self.text


def explain(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = None,
    has_aux: bool = False,
) -> Explanation:
    """Reports the kinks that `solve` would find, what would fall back, and how it would step.

    It takes the arguments of `solve`, and compiles no solve. Print the report, or read its `kinks`
    and `fallbacks`.

    >>> report = jaxns.explain(lambda x: jnp.abs(x - 1).sum() + jnp.linalg.norm(x), jnp.zeros(3))
    >>> [kink.operation for kink in report.kinks], report.fallbacks
    (['abs', 'norm'], [])
    """
    layout, leaves = flatten(x0, "x0")
    box_leaves(bounds, layout)
    found: list[Diagnosis] = []

    def diagnosing(*function: Any) -> tuple[Form, list[Any]]:
        form, numbers = analyse(*function)
        found.append(diagnose(form, *function))
        return form, numbers

    form = model_of(f, layout, args, has_aux, constraints, diagnosing).form
    kinks, fallbacks = found[-1].kinks, _one_for_each_place(found[-1].fallbacks)
    lines = [f"Variables: {form.size:,}, in {layout.flat.dtype}."]
    lines += [f"Limits of constraints: {form.rows:,}."] * bool(form.rows)
    if not form.subgradients_only:
        lines += ["Kinks:" if kinks else "Kinks: none."]
        lines += [f"  {k.operation} ({math.prod(k.shape):,}) at {k.place}" for k in kinks]
    lines += ["Falls back because of:" if fallbacks else "Falls back: no."]
    for finding in fallbacks:
        lines += [f"  {finding.operation} at {finding.place}"]
        lines += _wrapped(_SPELLINGS.get(finding.primitive, _OTHERWISE), "    ")
    lines += _wrapped(_steps(form, is_sharded(leaves)))
    return Explanation(kinks, fallbacks, "\n".join(lines))


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 88, initial_indent=indent, subsequent_indent=indent or "  ")


def _one_for_each_place(findings: list[Finding]) -> list[Finding]:
    """A test and the choice that it makes are one mistake, which the choice names better."""
    chosen = {finding.place for finding in findings if finding.primitive == "select_n"}
    tests = "gt", "ge", "lt", "le", "eq", "ne"
    kept = (f for f in findings if not (f.place in chosen and f.primitive in tests))
    return list({(f.operation, f.place): f for f in reversed(list(kept))}.values())[::-1]


def _steps(form: Form, sharded: bool) -> str:
    if form.subgradients_only:
        return "Steps: the bundle method alone, which suits up to about 50 variables."
    route = inner.choose_route(form, sharded)
    choice = inner.Choice(sharded=sharded, automatic=True)
    interior = choice.takes_interior_steps(form) and route.factorisation
    steps = "interior Newton steps" if interior else "semismooth Newton steps"
    steps += (
        ", then the bundle method if they keep meeting an unseen kink" * form.has_unmodelled_kink
    )
    rows = form.count(route.rows)
    gram = "Gram products for each pair of outputs and " if route.blocks else ""
    gram += f"a Gram product over {rows:,} rows and " * bool(rows)
    way = {
        None: "conjugate gradients",
        "dense": f"{gram}dense Cholesky",
        "banded": f"a banded factorisation of half-width {route.width}",
        "sparse": "sparse Cholesky",
        "chain": "Riccati's recursion along the scan",
    }[route.factorisation]
    if route.factorisation != "dense":
        way += f", with Woodbury's identity for {rows:,} dense rows" * bool(rows)
        way += f", with conjugate gradients for a rank of {route.rank}" * bool(route.rank)
    text = f"Steps: {steps}. Newton's equations are solved by {way}."
    if not sharded and (cut := restrict(form)) is not None:
        kind = "rows" if cut.pinned is None else "variables"
        text += f" A working set of {cut.capacity:,} {kind} is tried first."
    return text
