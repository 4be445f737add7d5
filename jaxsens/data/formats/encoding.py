"""The text of a file in any encoding."""

import codecs
import re

from ...errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, encoding: str | None, name: str, notes: list[str]) -> str:
    """The file's text. A guessed code page is reported in `notes`."""
    encoding = encoding or next((code for mark, code in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(
                f"{name} cannot be read as {encoding}: {error}. Name its encoding."
            ) from None
        text = _guess(data, name, notes)
    if "\x00" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, Parquet, Stata or Excel.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _guess(data: bytes, name: str, notes: list[str]) -> str:
    from charset_normalizer import from_bytes

    lenient = data.decode("utf-8", "replace")
    damaged = lenient.count("\ufffd")
    if len(re.findall("[^\x00-\x7f]", lenient)) >= 2 * damaged:
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(
            f"{name}, line {line}: a byte that is not UTF-8, as the rest is. Retype that cell."
        )
    # Tables are mostly digits, so detection is weak: isolated accents mean Western text.
    western = not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", data)
    match = None if western else from_bytes(data).best()
    if match is None and not western:
        raise InputError(f"{name} is not UTF-8 and its encoding is unclear. Name its encoding.")
    encoding = "cp1252" if match is None else match.encoding
    notes.append(
        f"{name} is not UTF-8 and was read as {encoding}; set the encoding if labels look wrong."
    )
    return data.decode(encoding)
