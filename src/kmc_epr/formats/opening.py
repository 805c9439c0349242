"""Opens a snapshot file, which may be gzipped."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.lines import CutShort


@contextmanager
def open_snapshots(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as raw:
            is_gzipped = raw.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=raw) if is_gzipped else raw)
    except EOFError:
        raise CutShort from None
    except (OSError, zlib.error) as error:
        raise KmcEprError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def is_array(file: IO[bytes]) -> bool:
    magic = file.read(6)
    file.seek(0)
    return magic == b"\x93NUMPY"
