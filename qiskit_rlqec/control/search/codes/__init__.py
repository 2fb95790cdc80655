"""Find a stabiliser code, and plan over whole checks of it."""

from .search import CodeSearch

__all__ = ["CodeSearch"]
