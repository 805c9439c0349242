"""Decodes the text files that users write, however their editor saved them."""

import io
import tokenize
from json import detect_encoding  # tells UTF-8, UTF-16 and UTF-32 apart by a file's first bytes
from pathlib import Path

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, describe_os_error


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
    encoding: str = detect_encoding(raw)
    text = raw.decode(encoding, errors="replace")
    if is_python and encoding == "utf-8":  # a byte order mark outranks a coding line
        try:
            encoding, _ = tokenize.detect_encoding(io.BytesIO(text.encode()).readline)
            text = raw.decode(encoding, errors="replace")
        except (SyntaxError, LookupError) as error:
            raise KmcEprError(f"{path}: its coding line cannot be followed ({error})") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")
