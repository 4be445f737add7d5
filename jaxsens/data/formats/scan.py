"""Passes over a text file's bytes, which must cost much less than parsing it.

Each kind of byte becomes a mask of one bit a byte, so that a step handles 64 at once.
"""

from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

_CHUNK = 1 << 19  # Small enough for its masks to stay in the processor's cache.


class Lines(NamedTuple):
    """How many rows there are, and whether any cell may start with a space."""

    rows: int
    padded: bool


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    """Whole lines, many at a time."""
    while chunk := file.read(_CHUNK):
        yield chunk + file.readline()


def is_utf8(file: IO[bytes]) -> bool:
    for chunk in _chunks(file):
        try:
            if b"\0" in chunk or chunk.endswith(b"\x1a") or not (chunk.isascii() or chunk.decode()):
                return False
        except UnicodeError:
            return False
    return True


def _words(mask: np.ndarray) -> np.ndarray:
    packed = np.zeros(-(-mask.size // 64), "<u8")
    packed.view(np.uint8)[: -(-mask.size // 8)] = np.packbits(mask, bitorder="little")
    return packed


def _quoted(quotes: np.ndarray) -> np.ndarray:
    """The bits that have an odd number of quotes at or before them."""
    for step in (1, 2, 4, 8, 16, 32):
        quotes = quotes ^ (quotes << step)
    odd = quotes >> 63
    return quotes ^ -(np.bitwise_xor.accumulate(odd) ^ odd)


def _count_before(words: np.ndarray, places: np.ndarray) -> np.ndarray:
    word, bit = places >> 6, (places & 63).astype(np.uint64)
    totals = np.bitwise_count(words).cumsum(dtype=np.int64)
    return totals[word] - np.bitwise_count(words[word] >> bit)


def regular_lines(file: IO[bytes], delimiter: str, width: int) -> Lines | None:
    """The rest of the file's lines, if each is one row of `width` cells."""
    rows, padded = 0, False
    for chunk in _chunks(file):
        text = np.frombuffer(chunk if chunk.endswith(b"\n") else chunk + b"\n", np.uint8)
        breaks, marks = text == ord("\n"), text == ord(delimiter)
        if b"\r" in chunk and ((text[:-1] == ord("\r")) > breaks[1:]).any():
            return None
        if not padded and b" " in chunk:
            padded = chunk[:1] == b" " or bool(((breaks | marks)[:-1] & (text[1:] == 32)).any())
        between = _words(marks)
        if b'"' in chunk:
            quoted = _quoted(_words(text == ord('"')))
            if (_words(breaks) & quoted).any():
                return None
            between &= ~quoted
        ends = np.flatnonzero(breaks)
        if (np.diff(_count_before(between, ends), prepend=0) != width - 1).any():
            return None
        rows += ends.size
    return Lines(rows, padded)
