"""Bytes to text, and text to numbers: the one place where files are decoded."""

import codecs
import math
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Fortran writes 1.0D+03, and drops the letter from an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d{3}))")
#: A terminal's colour codes, which would hide a banner or a header.
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


class FormatError(ValueError):
    """A file is not what it claims to be. `read` adds its name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


def decode(data: bytes) -> str:
    """The text, with plain line ends, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    head = data[:200]
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every legacy code page. Only comments and labels differ.
        text = data.decode("latin-1")
    if "\0" in text:
        raise FormatError("it is not text, nor any binary format that can be read")
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
    if "\x1b" in text:
        text = _COLOURS.sub("", text)
    if not text.isascii():
        text = text.replace("−", "-").replace("\xa0", " ").replace("\ufeff", "")
    return text


def number(word: str) -> float | None:
    if "_" in word:
        return None
    try:
        return float(word)
    except ValueError:
        match = _FORTRAN.fullmatch(word.strip())
        return float(f"{match[1]}e{match[2] or match[3]}") if match else None


def unrounded(word: str) -> float | None:
    """`number`, but a whole number that floating point cannot hold stays an ``int``.

    One that is too long for any integer type and is padded with zeros is only a way to write 1e30.
    """
    found = number(word)
    if found is None or not 2**53 <= abs(found) < math.inf or not re.fullmatch(r"[+-]?\d+", word):
        return found
    padded = abs(found) > 2**64 and len(word.strip("+-0")) <= 17
    return found if padded or int(word) == found else int(word)


def whole(word: str) -> int | None:
    return int(word) if re.fullmatch(r"[+-]?[0-9]{1,18}", word.strip()) else None
