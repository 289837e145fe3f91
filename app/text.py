"""Handles users' text: decodes their files, suggests fixes for typos, and escapes it for output."""

import codecs
import difflib
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from slspg.solvers.errors import InputError

# The byte order marks. UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that are not UTF-8 are Windows-1252, so a file that two editors have saved reads too.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
# This undoes the substitutions that word processors make for typed minus signs and spaces.
PLAIN_CHARACTERS = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None}
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_ESCAPES = {"\a": r"\a", "\b": r"\b", "\f": r"\f", "\v": r"\v"}


def read_bytes(path: Path, key: str | None = None) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read '{path}': {reason(error)}", key) from None


def reason(error: BaseException) -> str:
    """Return the error's message on one line, without an error number."""
    return getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes, key: str | None = None) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, with no byte order mark and Unix line ends."""
    return "".join(decoded_lines([data], key))


def decoded_lines(chunks: Iterable[bytes], key: str | None = None) -> Iterator[str]:
    """Decode a file that comes in chunks, as `decode` does, and yield blocks of whole lines."""
    decoder, rest = None, ""
    for chunk in itertools.chain(filter(None, chunks), [b""]):
        decoder = decoder or codecs.getincrementaldecoder(_encoding(chunk))("surrogateescape")
        try:
            text = rest + decoder.decode(chunk, final=not chunk)
        except UnicodeError:
            cause = "this is not a text file, or it is cut off within a character"
            raise InputError(cause, key) from None
        if "\0" in text:
            raise InputError("this is not a text file", key)
        if chunk:
            # The next chunk may go on with the last line, or with its end.
            cut = 1 + max(map(text.rstrip("\r\n").rfind, "\r\n"))
            text, rest = text[:cut], text[cut:]
        if not text.isascii():
            text = text.translate(_STRAY_BYTES).replace("\ufeff", "")
        yield re.sub(r"\r+\n|\r", "\n", text.rstrip("\x1a"))


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown word: the nearest known word, or all of them."""
    spelled = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), spelled, n=1)
    if close:
        return f"; did you mean '{spelled[close[0]]}'?"
    return f"; expected one of: {', '.join(spelled.values())}" if 0 < len(spelled) <= 40 else ""


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def shorten(text: str, length: int = 60) -> str:
    """Return a user's text, shortened so that a one-line message can quote it."""
    text = "".join(c if c.isprintable() else "?" for c in " ".join(text.split())[: length + 1])
    return text if len(text) <= length else text[: length - 3] + "..."


def visible(text: str, keep: str = "") -> str:
    """Escape the control characters in a user's text as Python does, except for those in `keep`.

    XML, HTML and terminals cannot hold them. They come from LaTeX in a string that is not raw, such
    as the backspace that starts "\\beta", so escaping them restores what was typed.
    """

    def escaped(found: re.Match[str]) -> str:
        character = found[0]
        return character if character in keep else _ESCAPES.get(character, ascii(character)[1:-1])

    return _CONTROL.sub(escaped, text)


def spreadsheet_text(text: str) -> str:
    """Return a CSV cell, with an apostrophe before what a spreadsheet would take for a formula.

    That includes text after a semicolon, where spreadsheets in many countries start a new cell.
    """
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@＝＋－＠])", r"\1'", visible(text))
