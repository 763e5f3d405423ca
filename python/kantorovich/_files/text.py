"""Bytes to text, and text to numbers: the one place where files are decoded."""

import math
import re

#: In the order of preference, since a table has too few words to tell them apart. Numbers are the same
#: in every legacy code page, so the Western one stands for them all.
_ENCODINGS = ["utf_8", "cp1252", "latin_1", "utf_32", "utf_16", "utf_16_le", "utf_16_be"]
#: Fortran writes 1.0D+03, and drops the letter from an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([+-]?\d+)|([+-]\d{3}))")
#: A terminal's colour codes, which would hide a banner or a header.
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")


class FormatError(ValueError):
    """A file is not what it claims to be. `read` adds its name."""

    #: The share of the values that are at fault. Of several ways to read a table, the least is reported.
    share = 1.0

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")
        self.line = line


def _is_text(content: str) -> bool:
    """UTF-16 read as bytes has NULs, and in the wrong byte order it has no digits."""
    return "\0" not in content and (content.isascii() or re.search(r"[0-9\n]", content) is not None)


def decode(data: bytes) -> str:
    """The text, with plain line ends, spaces and minus signs."""
    from charset_normalizer import from_bytes

    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    texts = {name: str(match) for match in matches for name in match.could_be_from_charset}
    content = next(
        (texts[name] for name in _ENCODINGS if name in texts and _is_text(texts[name])), None
    )
    if content is None:
        raise FormatError("it is not text, nor any binary format that can be read")
    content = content.replace("\r\n", "\n").replace("\r", "\n") if "\r" in content else content
    content = content.removesuffix("\x1a")
    return plain(_COLOURS.sub("", content) if "\x1b" in content else content)


def plain(content: str) -> str:
    """A no-break space stays only where it may mark thousands."""
    if content.isascii():
        return content
    content = content.translate({0x2212: "-", 0xFEFF: None, 0x202F: "\xa0", 0x2009: "\xa0"})
    return re.sub(r"(?<!\d)\xa0|\xa0(?!\d{3}(?!\d))", " ", content)


def escaped(message: str) -> str:
    """With no character that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in message)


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
