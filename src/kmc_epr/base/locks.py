"""Locks that end with their holder: by `flock` where that works, and elsewhere by a file."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil
from filelock import BaseFileLock, FileLock, SoftFileLease, SoftFileLock, Timeout

from kmc_epr.base.errors import KmcEprError

log = logging.getLogger(__name__)

QUIET_SECONDS = 5.0  # a longer wait is logged
LEASE_SECONDS = 60.0  # a holder that has not renewed its lease for so long is dead

# Lustre mounted without `flock`, NFS without its lock daemon, and some FUSE mounts. filelock's own
# fallback knows only the first, and would wait for ever for a node that has died.
NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
# With these options of a mount, `flock` succeeds but keeps only one node's processes apart.
LOCAL_FLOCK = {"localflock", "nolock", "local_lock=all", "local_lock=flock"}


class Busy(KmcEprError):
    """Another process holds the lock."""


@cache
def _flock_is_shared(folder: Path) -> bool:
    mounts = {Path(mount.mountpoint): mount.opts for mount in psutil.disk_partitions(all=True)}
    options = next((mounts[path] for path in (folder, *folder.parents) if path in mounts), "")
    return LOCAL_FLOCK.isdisjoint(options.split(","))


def _acquired(lock: BaseFileLock, wait: bool) -> BaseFileLock:
    with suppress(Timeout):
        lock.acquire(QUIET_SECONDS if wait else 0)
        return lock
    if not wait:
        raise Busy(f"another process holds {lock.lock_file}")
    log.warning("waiting for the process that holds %s", lock.lock_file)
    lock.acquire()
    return lock


def _taken(path: Path, wait: bool) -> BaseFileLock:
    try:
        if _flock_is_shared(path.parent.resolve()):
            return _acquired(FileLock(path, fallback_to_soft=False), wait)
    except OSError as error:
        if error.errno not in NO_FLOCK:
            raise
    if wait:
        return _acquired(SoftFileLease(f"{path}.lease", lease_duration=LEASE_SECONDS), wait)
    # A paused holder renews no lease. This lock is taken only from one that is seen to be dead.
    try:
        return _acquired(SoftFileLock(f"{path}.held"), wait)
    except Busy as busy:
        raise Busy(f"{busy}; if that was on another node and has ended, delete the file") from None


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock named `path`. Its files are made and removed here.

    Without `wait`, raises `Busy` if another process holds it. All users of a lock pass the same.
    """
    path = path.absolute()  # the holder may change its directory
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = _taken(path, wait)
    try:
        yield
    finally:
        if lock.is_locked:  # a forked child does not hold it
            with suppress(OSError):
                path.unlink()  # after the release, the file could be the next holder's
            lock.release()
