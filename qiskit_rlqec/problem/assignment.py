"""Refuse an assignment that would leave what was computed from the old value in force."""

from __future__ import annotations

from typing import Any, ClassVar


class SetOnce:
    """A base for classes with attributes that only the constructor may set.

    A subclass lists them in ``_SET_ONCE``. In ``_NEVER_SET`` it lists its properties, and the
    arguments of its constructor that are not kept under their own name.
    """

    _SET_ONCE: ClassVar[tuple[str, ...]] = ()
    _NEVER_SET: ClassVar[tuple[str, ...]] = ()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._NEVER_SET or (name in self._SET_ONCE and name in vars(self)):
            raise AttributeError(
                f"cannot assign {type(self).__name__}.{name}, since other values were computed "
                f"from it: {self._instead(name)}"
            )
        super().__setattr__(name, value)

    def _instead(self, name: str) -> str:
        """What to do in place of assigning ``name``."""
        return f"make a new {type(self).__name__}"
