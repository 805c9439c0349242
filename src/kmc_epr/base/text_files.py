"""Decodes the text files that users write, however their editor saved them."""

import codecs
import io
import tokenize
from pathlib import Path

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, describe_os_error


def detect_encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(head) >= 2 and 0 in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8-sig"


def _python_encoding(raw: bytes) -> str:
    """The encoding that a coding line declares. Unlike Python, we take UTF-16 and stray bytes."""
    if (marked := detect_encoding(raw)) != "utf-8-sig":
        return marked
    readable = raw.decode(errors="replace").encode()
    return tokenize.detect_encoding(io.BytesIO(readable).readline)[0]


def read_text(path: Path, is_python: bool = False, kind: str = "a study or model file") -> str:
    """A small file's text. Bytes of a legacy code page become U+FFFD, harmless in comments."""
    try:
        with path.open("rb") as file:
            raw = file.read(limits.TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise KmcEprError(describe_os_error(error)) from error
    if len(raw) > limits.TEXT_FILE_BYTES:
        raise KmcEprError(
            f"{path} is past the limit of {limits.TEXT_FILE_BYTES:,} bytes for {kind}; "
            "is it the right file?"
        )
    try:
        encoding = _python_encoding(raw) if is_python else detect_encoding(raw)
        text = raw.decode(encoding, errors="replace")
    except (SyntaxError, LookupError) as error:
        raise KmcEprError(f"{path}: its coding line cannot be followed ({error})") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")
