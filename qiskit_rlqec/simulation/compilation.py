"""How every kernel is compiled."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``njit``, without the GIL, and cached on disk as far as the disk allows."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        # Numba looks for a folder at once, and raises if it finds none.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return compiled


class _OptionalCache(FunctionCache):
    """A cache whose folder may be full, or hold files that a full disk once cut short."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise almost anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # The index is written first, and may now name a file that holds an older kernel.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            os.remove(self._cache_file._index_path)
