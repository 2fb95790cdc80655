"""Keep a result for as long as the object that it was computed from lives."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

T = TypeVar("T")


def kept(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function or a method until its first argument dies, which no result may refer to.

    The other arguments are hashable, or arrays. A copy or a pickle of the first has no results.
    """
    tables: WeakKeyDictionary[Any, dict[Any, T]] = WeakKeyDictionary()

    @wraps(function)
    def cached(owner: Any, *arguments: Any) -> T:
        known = tables.setdefault(owner, {})
        key = tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in arguments)
        if key not in known:
            known[key] = function(owner, *arguments)
        return known[key]

    return cached
