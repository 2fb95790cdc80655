"""Argument checks whose errors name the argument, the requirement and what came."""

from __future__ import annotations

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

# More than any list of ours may hold, so that an endless iterator is refused and not drained.
_MOST_ITEMS = 100_000


def integer(name: str, value: Any, *, minimum: int = 0, limit: int | None = None) -> int:
    """Return ``value`` as an int from ``minimum`` to ``limit``."""
    value = _unwrapped(value)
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
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float") from None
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
    value = _unwrapped(value)
    # A set would lose the order, which tells control from target; a dict would lose its values.
    if isinstance(value, str | bytes | set | frozenset | dict) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of {what}, got {type(value).__name__}")
    listed = list(islice(value, _MOST_ITEMS + 1))
    if len(listed) > _MOST_ITEMS:
        raise ValueError(f"{name} has more than {_MOST_ITEMS} entries, far above the limit")
    return listed


def qubits(name: str, value: Any) -> tuple[int, ...]:
    """Return one qubit index, or several distinct ones, as a tuple."""
    value = _unwrapped(value)
    given = [value] if isinstance(value, Integral) else items(name, value, "qubit indices")
    indices = tuple(integer(f"a qubit in {name}", qubit) for qubit in given)
    if len(set(indices)) != len(indices):
        raise ValueError(f"{name} must be distinct, but a qubit is repeated in {indices}")
    return indices


def warn(message: str) -> None:
    """Issue a ``UserWarning`` that points at the user's own line, however deep the caller is."""
    package, frame, level = __name__.partition(".")[0], sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def printable(text: str) -> str:
    """A user's text on one line, with control characters spelled out so that no terminal acts."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _unwrapped(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
