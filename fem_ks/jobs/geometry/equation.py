"""A chemical equation: reading it, and checking its balance. Nothing here is collective."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction

from fem_ks.core.errors import InputError
from fem_ks.core.text import quote

EXAMPLE = '"CH4 + 2 O2 -> CO2 + 2 H2O"'
# The number may touch a formula, as in 2H2O, but not a name such as 2-butyne.
_TERM = re.compile(r"(\d{1,6}(?:\.\d{1,9}|/[1-9]\d{0,5})?)(?:\s+|(?=[A-Z]))(.+)")


def parse_equation(text: str) -> dict[str, Fraction]:
    """Give each species' coefficient: positive for a product, and negative for a reactant."""
    sides = re.split(r"\s(?:-+>|→|=>|<=>|=)\s", f" {text} ")
    if len(sides) != 2:
        raise InputError(
            f"cannot read the equation {quote(text)}; write it with one arrow and spaces, "
            f"as in {EXAMPLE}"
        )
    coefficients: dict[str, Fraction] = {}
    for sign, side in zip((-1, 1), sides, strict=True):
        for term in map(str.strip, re.split(r"\s\+\s", f" {side} ")):
            match = None if os.path.isfile(term) else _TERM.fullmatch(term)
            count, name = (Fraction(match[1]), match[2]) if match else (Fraction(1), term)
            if not (name and count):
                raise InputError(
                    f"the equation {quote(text)} has an empty or zero term; "
                    f"write it as in {EXAMPLE}"
                )
            coefficients[name] = coefficients.get(name, 0) + sign * count
    if not any(coefficients.values()):
        raise InputError(f"the equation {quote(text)} has the same on both sides")
    return {name: count for name, count in coefficients.items() if count}


def require_balance(
    coefficients: Mapping[str, Fraction], symbols: Sequence[Sequence[str]], charges: Sequence[int]
) -> None:
    """Raise InputError unless both sides have the same atoms and the same charge."""
    contents = [Counter(each) for each in symbols]
    rows = {f"atoms of {s}": [each[s] for each in contents] for x in contents for s in x}
    faults = []
    for what, counts in (rows | {"as the charge": charges}).items():
        pairs = [*zip(coefficients.values(), counts, strict=True)]
        left, right = (sum(abs(c) * n for c, n in pairs if sign * c > 0) for sign in (-1, 1))
        if left != right:
            faults.append(f"{float(left):g} {what} on the left, and {float(right):g} on the right")
    if faults:
        raise InputError(f"the equation is not balanced: it has {'; '.join(faults)}")
