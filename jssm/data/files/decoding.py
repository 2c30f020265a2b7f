"""The text that a file's bytes stand for."""

import codecs
import re

from jssm.data.notes import note
from jssm.errors import InputError
from jssm.extras import need

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decoded(raw: bytes, encoding: str | None) -> str:
    """Return a file's text. A code page other than the Western one is not guessed."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known.") from None
    except UnicodeDecodeError as error:
        # Western text has few accents in a row, and no pairs of bytes that are also UTF-8.
        if encoding is None and not re.search(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]", raw):
            note(
                "The file is not UTF-8, so it is read as Windows-1252. For another code page, "
                "give --encoding."
            )
            return decoded(raw, "cp1252")
        near = raw[max(error.start - 2000, 0) : error.start + 50_000]
        likely = need("charset_normalizer", "cli").from_bytes(near).best()
        raise InputError(
            f"byte {error.start} is not {encoding or 'UTF-8'} text. Give --encoding, such as "
            f"{likely.encoding if likely else 'cp1251'}."
        ) from None
