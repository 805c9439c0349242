"""Renews a lease of locks.py while its holder lives: python heartbeat.py CLAIM SECONDS."""

import select
import signal
import sys
from contextlib import suppress
from pathlib import Path


def main(claim: Path, seconds: float) -> None:
    # Schedulers signal every process of a job. Only the holder's own end must end the lease.
    for name in ("SIGHUP", "SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        signal.signal(getattr(signal, name), signal.SIG_IGN)
    beat = 0
    # Nothing is written to our input. It closes when the holder and its forks have all gone.
    while not select.select([sys.stdin], [], [], seconds)[0]:
        beat += 1
        # Overwriting needs no room on a full disk, and cannot bring back a withdrawn claim.
        with suppress(OSError), claim.open("r+") as file:
            file.write(str(beat))
    with suppress(OSError):
        claim.unlink()
        claim.parent.rmdir()


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
