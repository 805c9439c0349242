"""Locks that end with their holder, on any file system.

`flock` serves where it works. Elsewhere the holder keeps a lease, which a process of its own
renews. filelock's lease would not do: a thread renews it, and so stalls while the GIL is held.
"""

import errno
import fcntl
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from kmc_epr.base.errors import KmcEprError

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1
QUIET_SECONDS = 5.0  # a longer wait is logged
BEAT_SECONDS = 5.0
LEASE_SECONDS = 60.0  # this long without a beat, and the holder is dead

# Lustre mounted without `flock`, NFS without its lock daemon, and some FUSE mounts.
_NO_FLOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}
_GONE = {errno.ENOENT, errno.ESTALE}

Release = Callable[[], None]


class Busy(KmcEprError):
    """A live process holds the lock."""


class _Wait:
    """Counts pauses and reads no clock, so a stalled file server does not age a lease."""

    def __init__(self, path: Path, for_live_holder: bool) -> None:
        self.path, self.for_live_holder = path, for_live_holder
        self.seconds = 0.0

    def holder_lives(self) -> None:
        if not self.for_live_holder:
            raise Busy(f"another process holds {self.path}")

    def pause(self) -> None:
        time.sleep(POLL_SECONDS)
        before, self.seconds = self.seconds, self.seconds + POLL_SECONDS
        if before <= QUIET_SECONDS < self.seconds:
            log.warning("waiting for the process that holds %s", self.path)


def _try_flock(path: Path) -> Release | None:
    with ExitStack() as undo:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        undo.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file since we opened it.
            if not os.path.samestat(os.fstat(descriptor), path.stat()):
                return None
        except OSError as error:
            if error.errno in {errno.EAGAIN, errno.EACCES, *_GONE}:
                return None
            raise
        return undo.pop_all().close


def _take_flock(path: Path, wait: _Wait) -> Release:
    while not (release := _try_flock(path)):
        wait.holder_lives()
        wait.pause()
    return release


def _try_claim(claim: Path) -> bool:
    """A folder can be renamed only onto a missing or empty one, so one claim at most gets in."""
    draft = claim.parent.with_name(f"{claim.parent.name}.{claim.name}")
    draft.mkdir()
    try:
        (draft / claim.name).write_text("0")
        draft.rename(claim.parent)
    except OSError as error:
        _withdraw(draft / claim.name)
        if error.errno not in {errno.ENOTEMPTY, errno.EEXIST, *_GONE}:
            raise
    return claim.exists()  # NFS can report failure of a rename that it made


def _withdraw(claim: Path) -> None:
    """No two claims share a name, so this can never remove a successor's."""
    claim.unlink(missing_ok=True)
    with suppress(OSError):
        claim.parent.rmdir()


def _read_beats(lease: Path) -> dict[Path, bytes]:
    try:
        return {claim: claim.read_bytes() for claim in lease.iterdir()}
    except OSError as error:
        if error.errno in _GONE:
            return {}
        raise


def _start_heartbeat(claim: Path) -> Release:
    import subprocess

    script = Path(__file__).with_name("heartbeat.py")
    with ExitStack() as undo:
        undo.callback(_withdraw, claim)
        heart = subprocess.Popen(
            [sys.executable, "-I", "-S", script, claim, str(BEAT_SECONDS)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # it beats on while Ctrl-Z stops the holder
        )
        undo.enter_context(heart)
        undo.callback(heart.kill)
        return undo.pop_all().close


def _take_lease(path: Path, wait: _Wait) -> Release:
    claim = path.with_name(f"{path.name}.lease") / f"{os.uname().nodename}-{os.urandom(8).hex()}"
    last_beats: dict[Path, bytes] = {}
    last_change = wait.seconds
    while (beats := _read_beats(claim.parent)) or not _try_claim(claim):
        if beats != last_beats:
            if last_beats and beats:
                wait.holder_lives()
            last_beats, last_change = beats, wait.seconds
        elif wait.seconds - last_change > LEASE_SECONDS:
            for dead in beats:
                _withdraw(dead)
        wait.pause()
    return _start_heartbeat(claim)


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[None]:
    """Hold the lock named `path`. Its files are made and removed here: never unlink them.

    Without `wait`, raises `Busy` if a live process holds it. Where there is no `flock`, telling
    takes up to `BEAT_SECONDS` for a live holder, and `LEASE_SECONDS` for one whose node died.
    """
    path = path.absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    holder, waiting = os.getpid(), _Wait(path, wait)
    try:
        release = _take_flock(path, waiting)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        release = _take_lease(path, waiting)
    try:
        yield
    finally:
        if os.getpid() == holder:  # and not a forked child on its way out
            # Before the release: afterwards, the file may be the next holder's.
            with suppress(OSError):
                path.unlink()
            release()
