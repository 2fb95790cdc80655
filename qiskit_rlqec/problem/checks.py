"""Argument checks whose errors name the argument, the requirement and what came."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any


def integer(name: str, value: Any, *, minimum: int = 0, limit: int | None = None) -> int:
    """Return ``value`` as an int from ``minimum`` to ``limit``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    number = int(value)
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {number}")
    if limit is not None and number > limit:
        raise ValueError(f"{name} is {number}, above the limit of {limit}")
    return number


def real(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` as a float that is not NaN, and is finite unless ``infinite``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    number = float(value)
    if math.isnan(number):
        raise ValueError(f"{name} must be a number, got NaN")
    if math.isinf(number) and not infinite:
        raise ValueError(f"{name} must be finite, got {number}")
    return number


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return ``value`` as a float above zero."""
    number = real(name, value, infinite=infinite)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def non_negative(name: str, value: Any) -> float:
    """Return ``value`` as a finite float that is zero or more."""
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, got {number:g}")
    return number


def probability(name: str, value: Any) -> float:
    """Return ``value`` as a float from 0 to 1."""
    number = real(name, value)
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must be a probability from 0 to 1, got {number:g}")
    return number


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return ``value`` if it is one of ``options``; the error suggests the nearest one."""
    if isinstance(value, str) and value in options:
        return value
    nearest = difflib.get_close_matches(str(value), list(options), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}: choose from {', '.join(options)}.{hint}")


def items(name: str, value: Any, what: str) -> list[Any]:
    """Return the items of ``value``, which must be a collection of ``what``."""
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of {what}, got {type(value).__name__}")
    return list(value)


def qubits(name: str, value: Any) -> tuple[int, ...]:
    """Return one qubit index, or several distinct ones, as a tuple."""
    given = [value] if isinstance(value, Integral) else items(name, value, "qubit indices")
    indices = tuple(integer(f"a qubit in {name}", qubit) for qubit in given)
    if len(set(indices)) != len(indices):
        raise ValueError(f"{name} must be distinct, but a qubit is repeated in {indices}")
    return indices


def printable(text: str) -> str:
    """A user's text on one line, with control characters spelled out so that no terminal acts."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
