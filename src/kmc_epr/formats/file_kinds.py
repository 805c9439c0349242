"""Tells what a file holds by its beginning, since users name their files freely."""

import re
from contextlib import suppress
from enum import StrEnum
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import detect_encoding
from kmc_epr.formats.lines import open_snapshots

HEAD_BYTES = 2**16
BYTES_AT_ONCE = 2**12


class Kind(StrEnum):
    DUMP = "a dump"
    LOG = "a SPPARKS log"
    TABLE = "a table"
    TEXT = "a text"  # which may yet hold a table
    OTHER = "no run"


SIGNS = {  # the first that is found decides
    re.compile(r"\A\s*ITEM:|\A.NUMPY|\A.*at time: *\d[\s\S]*\n(Sites|Values)\b"): Kind.DUMP,
    re.compile(r"^(Sites|Values)\s*$", re.M): Kind.OTHER,  # a sites file with no time is a start
    re.compile(r"^SPPARKS \(\d|^Setting up run \.\.\.(\n.*){0,3}\n *Time .*CPU", re.M): Kind.LOG,
    re.compile(r"\A[^\n]{0,200}\0|^\s*app_style\s", re.M): Kind.OTHER,  # binary, or a script
    re.compile(r"^[# \t\"]*time\b[^=:\n]*\n[ \t\"]*\d", re.M | re.I): Kind.TABLE,
}


def _decoded(raw: bytes) -> str:
    text = raw.decode(detect_encoding(raw), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def kind_of(path: Path) -> Kind:
    head = b""
    with open_snapshots(path) as file, suppress(EOFError):  # its reader will say that it is cut
        while len(head) < HEAD_BYTES and (more := file.read(BYTES_AT_ONCE)):
            head += more
    text = _decoded(head)
    unknown = Kind.TABLE if {".csv", ".tsv"} & set(path.suffixes) else Kind.TEXT
    return next((kind for sign, kind in SIGNS.items() if sign.search(text)), unknown)


def whole_text(path: Path) -> str:
    """The file may be gzipped."""
    try:
        with open_snapshots(path) as file:
            return _decoded(file.read())
    except EOFError:
        raise KmcEprError(f"{path} is truncated: its gzipped data end early") from None
