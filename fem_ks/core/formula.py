"""Formulas in x, y, z and r. They are parsed into a list of NumPy calls, never run as Python."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fem_ks.core.arrays import Array
from fem_ks.core.errors import InputError


@dataclass(frozen=True)
class _Operation:
    """A function, and for one with a jump or a kink, a function that changes sign there."""

    function: Callable[..., Any]
    arity: int = 1
    switch: Callable[..., Any] | None = None


def _comparison(compare: np.ufunc) -> _Operation:
    # A comparison with NaN would otherwise hide it as a 0.
    return _Operation(lambda a, b: np.where(np.isnan(a + b), np.nan, compare(a, b)), 2, np.subtract)


_STEP = _Operation(lambda a: np.heaviside(a, 0.5), switch=np.positive)
_FUNCTIONS = {
    **{
        name: _Operation(getattr(np, name))
        for name in "sqrt exp log log10 sin cos tan asin acos atan sinh cosh tanh".split()  # noqa: SIM905
    },
    "ln": _Operation(np.log),
    "sech": _Operation(lambda a: 1 / np.cosh(a)),
    "erf": _Operation(np.vectorize(math.erf, otypes=[float])),
    "erfc": _Operation(np.vectorize(math.erfc, otypes=[float])),
    "atan2": _Operation(np.atan2, 2),
    "pow": _Operation(np.power, 2),
    "abs": _Operation(np.abs, switch=np.positive),
    "sign": _Operation(np.sign, switch=np.positive),
    "floor": _Operation(np.floor, switch=lambda a: np.sin(np.pi * a)),
    "step": _STEP,
    "heaviside": _STEP,
    "min": _Operation(np.minimum, 2, np.subtract),
    "max": _Operation(np.maximum, 2, np.subtract),
    "where": _Operation(lambda c, a, b: np.where(np.isnan(c), np.nan, np.where(c, a, b)), 3),
}
_SUMS = {"+": _Operation(np.add, 2), "-": _Operation(np.subtract, 2)}
_PRODUCTS = {"*": _Operation(np.multiply, 2), "/": _Operation(np.divide, 2)}
_COMPARISONS = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_VARIABLES = ("x", "y", "z", "r")
_SPELLINGS = {"**": "^", "−": "-", "·": "*", "×": "*", "π": "pi", "²": "^2", "³": "^3"}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|[a-z_][a-z0-9_]*|[<>]=|\S")
_DEEPEST_NESTING = 50  # keeps the parser well inside Python's recursion limit
_MOST_STEPS = 10_000  # nested chains of comparisons would otherwise grow exponentially

type _Step = float | str | _Operation


@dataclass(frozen=True)
class Formula:
    """A function of position. Call it with points of shape (3, n) to get values of shape (n,).

    Attributes:
        text: What was parsed.
        steps: Numbers, variables and operations, in postfix order.
    """

    text: str
    steps: tuple[_Step, ...]

    @property
    def variables(self) -> frozenset[str]:
        """Which of x, y, z and r appear."""
        return frozenset(step for step in self.steps if isinstance(step, str))

    def __call__(self, points: Array) -> Array:
        """Evaluate the formula. Where it is undefined the value is NaN or infinite."""
        return self._evaluate(points, None)

    def evaluate_switches(self, points: Array) -> Array:
        """Give functions, shape (k, n), that change sign where the formula may jump or kink."""
        switches: list[Array] = []
        self._evaluate(points, switches)
        return np.reshape(switches, (len(switches), points.shape[1]))

    def _evaluate(self, points: Array, switches: list[Array] | None) -> Array:
        variables = dict(zip(_VARIABLES, [*points, np.linalg.norm(points, axis=0)], strict=True))
        zeros = np.zeros(points.shape[1])
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, _Operation):
                    arguments = [stack.pop() for _ in range(step.arity)][::-1]
                    stack.append(step.function(*arguments))
                    if step.switch and switches is not None:
                        switches.append(zeros + step.switch(*arguments))
                else:
                    stack.append(variables[step] if isinstance(step, str) else np.float64(step))
        return zeros + stack.pop()


def parse_formula(text: str) -> Formula:
    """Parse a formula such as ``(x^2 - 1)^2`` or ``-10 * (r < 2)``.

    Raises:
        InputError: It does not parse. The message says where and why.
    """
    return Formula(text, tuple(_Parser(text).parse()))


class _Parser:
    """Recursive descent, with one method for each level of precedence, loosest first."""

    def __init__(self, text: str) -> None:
        self.text = text
        plain = text.lower()
        for spelling, meaning in _SPELLINGS.items():
            plain = plain.replace(spelling, meaning)
        self.tokens: Iterator[str] = iter(_TOKEN.findall(plain))
        self.previous, self.token = "", next(self.tokens, "")
        self.depth = 0

    def parse(self) -> list[_Step]:
        steps = self.comparison()
        if self.token:
            self.expected("an operator, such as *,")
        return steps

    def comparison(self) -> list[_Step]:
        """A chain a < b < c means (a < b) * (b < c)."""
        left = self.sum()
        chain: list[_Step] = []
        while self.token in _COMPARISONS:
            operation, right = _COMPARISONS[self.advance()], self.sum()
            chain += [*left, *right, operation, *([_PRODUCTS["*"]] if chain else [])]
            left = right
            if len(chain) > _MOST_STEPS:
                self.fail("it is too long")
        return chain or left

    def sum(self) -> list[_Step]:
        steps = self.product()
        while self.token in _SUMS:
            operation = _SUMS[self.advance()]
            steps += [*self.product(), operation]
        return steps

    def product(self) -> list[_Step]:
        """After a number or a closing bracket the * may be left out, as in 2x or (x-1)(x+1)."""
        steps, symbol = self.signed(), "*"
        while True:
            if self.token in _PRODUCTS:
                symbol = self.advance()
            elif not (_is_number(self.previous) or self.previous == ")") or not (
                _is_name(self.token) or self.token == "("
            ):
                return steps
            elif symbol == "/":
                self.fail(f"it is unclear whether {self.token!r} divides or multiplies; add a *")
            steps += [*self.signed(), _PRODUCTS[symbol]]

    def signed(self) -> list[_Step]:
        """A power binds tighter than a sign on its left, and groups from the right."""
        self.depth += 1
        if self.depth > _DEEPEST_NESTING:
            self.fail(f"it is nested more than {_DEEPEST_NESTING} deep")
        steps: list[_Step]
        if self.token in _SUMS:
            operation = _SUMS[self.advance()]
            steps = [0.0, *self.signed(), operation]
        else:
            steps = self.operand()
            if self.accept("^"):
                steps += [*self.signed(), _FUNCTIONS["pow"]]
        self.depth -= 1
        return steps

    def operand(self) -> list[_Step]:
        if self.accept("("):
            return self.closed_by(")", self.comparison())
        if self.accept("|"):
            return self.closed_by("|", [*self.comparison(), _FUNCTIONS["abs"]])
        if _is_number(self.token):
            return [float(self.advance())]
        if self.token in _CONSTANTS:
            return [_CONSTANTS[self.advance()]]
        if self.token in _VARIABLES:
            return [self.advance()]
        if self.token in _FUNCTIONS:
            return self.call(self.advance())
        if _is_name(self.token):
            self.fail(
                f"{self.token!r} is unknown; use {', '.join([*_VARIABLES, *_CONSTANTS])} and the "
                f"functions {', '.join(sorted(_FUNCTIONS))}"
            )
        self.expected("a number, a name or '('")

    def call(self, name: str) -> list[_Step]:
        if not self.accept("("):
            self.expected("'('")
        operation, steps, count = _FUNCTIONS[name], self.comparison(), 1
        while self.accept(","):
            steps += self.comparison()
            count += 1
        repeats = max(1, count - 1) if name in ("min", "max") else 1
        self.closed_by(")", steps)
        if count != operation.arity + repeats - 1:
            self.fail(f"{name} takes {operation.arity} argument(s), not {count}")
        return steps + [operation] * repeats

    def closed_by(self, bracket: str, steps: list[_Step]) -> list[_Step]:
        if not self.accept(bracket):
            self.expected(f"an operator or {bracket!r}")
        return steps

    def accept(self, token: str) -> bool:
        return self.token == token and bool(self.advance())

    def advance(self) -> str:
        self.previous, self.token = self.token, next(self.tokens, "")
        return self.previous

    def expected(self, what: str) -> NoReturn:
        place = f"after {self.previous!r}" if self.previous else "at the start"
        self.fail(
            f"expected {what} {place}, but found {repr(self.token) if self.token else 'nothing'}"
        )

    def fail(self, reason: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        raise InputError(f"cannot parse the formula {shown!r}: {reason}")


def _is_number(token: str) -> bool:
    return re.match(r"\.?[0-9]", token) is not None


def _is_name(token: str) -> bool:
    return re.match("[a-z_]", token) is not None
