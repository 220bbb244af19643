"""Polynomials in graph nodes: just enough algebra to prove what a `where` means."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

# A monomial is a tuple of (atom, power), by serial number. Atoms have `serial` and `live`, and
# the powers of those that are not live may be negative.
Monomial = tuple[tuple[Any, int], ...]

# Coefficients that cancel to within this many units of rounding are zero.
_ROUNDING_UNITS = 4
# Division by a polynomial that does not divide need not end.
_MAX_DIVISION_STEPS = 200


@dataclasses.dataclass(frozen=True)
class Polynomial:
    """A sum of monomials whose coefficients were written with relative precision `eps`."""

    terms: frozenset[tuple[Monomial, float]]
    eps: float = dataclasses.field(default=0.0, compare=False)

    @staticmethod
    def of(atom: Any, power: int = 1) -> Polynomial:
        return Polynomial(frozenset({(((atom, power),), 1.0)}))

    @staticmethod
    def number(value: float, eps: float = 0.0) -> Polynomial:
        return _collect([((), value)], eps)

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Polynomial) -> Polynomial:
        return _collect([*self.terms, *other.terms], max(self.eps, other.eps))

    def __neg__(self) -> Polynomial:
        return self * Polynomial.number(-1)

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + -other

    def __mul__(self, other: Polynomial) -> Polynomial:
        products = [(_times(m, n), a * b) for m, a in self.terms for n, b in other.terms]
        return _collect(products, max(self.eps, other.eps))

    def __pow__(self, power: int) -> Polynomial:
        return math.prod([self] * power, start=ONE)

    @functools.cached_property
    def atoms(self) -> list[Any]:
        return sorted({atom for m, _ in self.terms for atom, _ in m}, key=lambda a: a.serial)

    @property
    def live(self) -> bool:
        return any(atom.live for atom in self.atoms)

    @property
    def degree(self) -> int:
        """The most factors and divisors of any term."""
        return max((sum(abs(power) for _, power in m) for m, _ in self.terms), default=0)

    @property
    def sign(self) -> int:
        """1 or −1 if that is the sign whenever the atoms are positive, else 0."""
        signs = {1 if a > 0 else -1 for _, a in self.terms}
        return signs.pop() if len(signs) == 1 else 0

    def ordered(self, atoms: list[Any] | None = None) -> list[tuple[Monomial, float]]:
        """The terms from highest to lowest: by degree in the live atoms, then by atom."""
        by_rank = sorted(atoms or self.atoms, key=lambda atom: (not atom.live, atom.serial))

        def rank(term: tuple[Monomial, float]) -> tuple[int, ...]:
            powers = dict(term[0])
            degree = sum(power for atom, power in term[0] if atom.live)
            return degree, *(powers.get(atom, 0) for atom in by_rank)

        return sorted(self.terms, key=rank, reverse=True)

    def reciprocal(self) -> Polynomial | None:
        """1/self, for a single term that is not live."""
        if len(self.terms) != 1 or self.live:
            return None
        ((monomial, a),) = self.terms
        return _collect([(_inverse(monomial), 1 / a)], self.eps)

    def substitute(self, values: Mapping[Any, Polynomial]) -> Polynomial:
        total = Polynomial.number(0, self.eps)
        for monomial, a in self.terms:
            factors = (
                values[atom] ** power if atom in values else Polynomial.of(atom, power)
                for atom, power in monomial
            )
            total += math.prod(factors, start=Polynomial.number(a))
        return total

    def __divmod__(self, divisor: Polynomial) -> tuple[Polynomial, Polynomial]:
        atoms = list({*self.atoms, *divisor.atoms})
        lead, scale = divisor.ordered(atoms)[0]
        quotient, rest = ZERO, self
        for _ in range(_MAX_DIVISION_STEPS):
            ratios = ((_times(m, _inverse(lead)), a / scale) for m, a in rest.ordered(atoms))
            term = next((t for t in ratios if all(p > 0 or not b.live for b, p in t[0])), None)
            if term is None:
                break
            step = _collect([term], self.eps)
            quotient, rest = quotient + step, rest - step * divisor
        return quotient, rest


def _inverse(monomial: Monomial) -> Monomial:
    return tuple((atom, -power) for atom, power in monomial)


def _times(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for atom, power in right:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(((a, p) for a, p in powers.items() if p), key=lambda t: t[0].serial))


def _collect(terms: Iterable[tuple[Monomial, float]], eps: float) -> Polynomial:
    groups: dict[Monomial, list[float]] = {}
    for monomial, a in terms:
        groups.setdefault(monomial, []).append(a)
    sums = ((m, math.fsum(parts), max(map(abs, parts))) for m, parts in groups.items())
    kept = ((m, a) for m, a, largest in sums if abs(a) > _ROUNDING_UNITS * eps * largest)
    return Polynomial(frozenset(kept), eps)


ZERO = Polynomial.number(0)
ONE = Polynomial.number(1)
