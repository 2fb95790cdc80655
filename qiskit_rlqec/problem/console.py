"""Text that prints on any stream, such as output redirected to a Windows code page."""

from __future__ import annotations

import locale
import sys

_SPELLINGS = {
    "→": "->",
    "←": "<-",
    "↔": "<->",
    "±": "+/-",
    "−": "-",
    "×": "x",
    "·": "*",
    "…": "...",
    "⟨": "<",
    "⟩": ">",
    "⊗": "(x)",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "µ": "u",
    "μ": "u",
    "π": "pi",
}


def encodable(text: str) -> str:
    """``text``, with what standard output or a file opened by default cannot hold put in ASCII.

    An arrow becomes ``->``, and a character with no usual spelling becomes its escape. Every
    ``__str__`` and ``__repr__`` that can hold a symbol or a user's text returns through this.
    """
    if text.isascii():
        return text
    encodings = {getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)}
    spellings = {
        ord(char): _SPELLINGS.get(char) or ascii(char)[1:-1]
        for char in set(text)
        if not all(_holds(encoding, char) for encoding in encodings if encoding)
    }
    return text.translate(spellings)


def _holds(encoding: str, char: str) -> bool:
    try:
        char.encode(encoding)
    except (UnicodeEncodeError, LookupError):
        return char.isascii()
    return True
