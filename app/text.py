"""Text from people: the one place where their files are decoded, and hints for their typos."""

import codecs
import difflib
from collections.abc import Iterable
from pathlib import Path

from slspg.solvers.chaos.common import InputError

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors put in the place of the characters that were typed.
PLAIN_CHARACTERS = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None}
)


def read_bytes(path: Path, key: str | None = None) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read '{path}': {reason(error)}", key) from None


def reason(error: BaseException) -> str:
    """What went wrong, on one line and with no error number."""
    return getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__


def _encodings(data: bytes) -> list[str]:
    marked = [name for mark, name in _MARKS.items() if data.startswith(mark)]
    if marked:
        return marked[:1]
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(data[:400]) / 4:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def decode(data: bytes, key: str | None = None) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text, with no mark and with plain line ends."""
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").rstrip("\x1a")
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("this is not a text file, or it is cut off within a character", key)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    spelled = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), spelled, n=1)
    if close:
        return f"; did you mean '{spelled[close[0]]}'?"
    return f"; expected one of: {', '.join(spelled.values())}" if 0 < len(spelled) <= 40 else ""


def shorten(text: str, length: int = 60) -> str:
    """Users' text as it may be quoted in a one-line message."""
    text = "".join(c if c.isprintable() else "?" for c in " ".join(text.split())[: length + 1])
    return text if len(text) <= length else text[: length - 3] + "..."
