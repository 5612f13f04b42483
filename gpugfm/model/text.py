"""Text files as people save them."""

import codecs
import os
from pathlib import Path

from ..errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with plain line ends.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and an error
    wherever the text matters, so no code page is ever guessed.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, most_bytes: int) -> str:
    try:
        if os.path.isdir(path):
            raise InputError(f"{str(path)!r} is a folder, not a file.")
        with open(path, "rb") as file:
            data = file.read(most_bytes + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {str(path)!r}: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > most_bytes:
        raise InputError(f"{str(path)!r} is larger than the limit of {most_bytes // 2**20} MiB.")
    return decode(data)
