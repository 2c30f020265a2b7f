"""The text that a file's bytes stand for."""

from __future__ import annotations

import codecs
import re

from jssm.errors import InputError
from jssm.extras import need
from jssm.notes import note

# That of UTF-32-LE begins with that of UTF-16-LE, so it must come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_SEEN = 200  # which show UTF-16 that has no such mark
# Text in the Western code page has neither three accents in a row, nor pairs that are also UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]")


def decoded(raw: bytes, encoding: str | None) -> str:
    """Return a file's text. A code page other than the Western one is suggested, never assumed."""
    encoding = encoding or _evident_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\N{BYTE ORDER MARK}")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known.") from None
    except UnicodeDecodeError as error:
        if encoding is None and not _NOT_WESTERN.search(raw):
            note(
                "The file is not UTF-8, so it is read as Windows-1252. For another code page, "
                "give --encoding."
            )
            return decoded(raw, "cp1252")
        raise InputError(
            f"byte {error.start} is not {encoding or 'UTF-8'} text. Give --encoding, such as "
            f"{_likely_encoding(raw, error.start)}."
        ) from None


def _evident_encoding(raw: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, if they show one."""
    for prefix, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(prefix):
            return encoding
    # In UTF-16, each digit and Latin letter has a zero byte, whose side gives the byte order.
    start = raw[:_BYTES_SEEN]
    if start.count(0) <= len(start) // 4:
        return None
    zeros_first, zeros_second = start[0::2].count(0), start[1::2].count(0)
    return "utf-16-le" if zeros_second > zeros_first else "utf-16-be"


def _likely_encoding(raw: bytes, bad_byte: int) -> str:
    """Return an encoding to suggest, from the text around the first byte that could not be read."""
    around = raw[max(bad_byte - 2000, 0) : bad_byte + 50_000]
    best = need("charset_normalizer", "cli").from_bytes(around).best()
    return best.encoding if best else "cp1251"
