"""Locks that end with their holder: by `flock` where that works, and elsewhere by a lease."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from kmc_epr.base.errors import KmcEprError

log = logging.getLogger(__name__)

QUIET_SECONDS = 5.0  # a longer wait is logged
LEASE_SECONDS = 60.0  # a holder that has not renewed its lease for so long is dead

# Lustre mounted without `flock`, NFS without its lock daemon, and some FUSE mounts. filelock's own
# fallback knows only the first, and would wait for ever for a node that has died.
NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}


class Busy(KmcEprError):
    """A live process holds the lock."""


def _acquired(lock: BaseFileLock, path: Path, timeout: float | None) -> BaseFileLock:
    if timeout is None or timeout > QUIET_SECONDS:
        with suppress(Timeout):
            lock.acquire(QUIET_SECONDS)
            return lock
        log.warning("waiting for the process that holds %s", path)
    try:
        lock.acquire(timeout)
    except Timeout:
        raise Busy(f"another process holds {path}") from None
    return lock


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock named `path`. Its files are made and removed here: never unlink them.

    Without `wait`, raises `Busy` if a live process holds it. Where there is no `flock`, it takes
    `LEASE_SECONDS` to tell.
    """
    path = path.absolute()  # the holder may change its directory
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        lock = _acquired(FileLock(path, fallback_to_soft=False), path, None if wait else 0)
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
        lease = SoftFileLease(f"{path}.lease", lease_duration=LEASE_SECONDS)
        lock = _acquired(lease, path, None if wait else LEASE_SECONDS + QUIET_SECONDS)
    try:
        yield
    finally:
        if lock.is_locked:  # a forked child does not hold it
            with suppress(OSError):
                path.unlink()  # after the release, the file could be the next holder's
            lock.release()
