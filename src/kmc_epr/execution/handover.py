"""Spares short jobs their start, which is mostly imports and takes far longer than their work.

A process that has done one waits a moment, at a socket in the run's folder, for the next job of the
same run and session. If anything is amiss, that job just does its work itself.
"""

import json
import os
import socket
import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kmc_epr.execution.run_folder import run_folder

IDLE_SECONDS = 2.0
STREAMS = [1, 2]  # a job's output and errors, which go with it


def _prefix() -> Path | None:
    if not (folder := run_folder()):
        return None
    # A scheduler gives each submission a session, whose limits its work must not escape.
    session = zlib.crc32(f"{socket.gethostname()} {os.getsid(0)}".encode())
    # Relative, since a socket's path may have only about a hundred bytes.
    return Path(os.path.relpath(folder), f"idle-{session:x}-")


def hand_over(arguments: list[str]) -> int | None:
    """The job's exit status, if a waiting process saw it through."""
    prefix = _prefix()
    for path in prefix.parent.glob(f"{prefix.name}*") if prefix else ():
        with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(path))
            socket.send_fds(connection, [b"\n"], STREAMS)
            connection.sendall(json.dumps(arguments).encode() + b"\n")
            if status := connection.recv(1):
                return status[0]
    return None


def _redirect(descriptors: list[int]) -> None:
    sys.stdout.flush()
    for descriptor, stream in zip(descriptors, STREAMS, strict=True):
        os.dup2(descriptor, stream)
        os.close(descriptor)


def _wait_for_a_job(path: Path) -> socket.socket:
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        try:
            path.chmod(0o600)
            listener.settimeout(IDLE_SECONDS)
            listener.listen()
            return listener.accept()[0]
        finally:
            path.unlink(missing_ok=True)


def _serve(connection: socket.socket, run: Callable[..., int]) -> int:
    _redirect(socket.recv_fds(connection, 1, len(STREAMS))[1])
    arguments, is_done = json.loads(connection.makefile("rb").readline()), threading.Event()

    def end_if_the_job_is_killed() -> None:
        with suppress(OSError):
            connection.recv(1)
        if not is_done.is_set():
            os._exit(1)

    threading.Thread(target=end_if_the_job_is_killed, daemon=True).start()
    status = run(*arguments)
    is_done.set()
    connection.sendall(bytes([status]))
    return status


def take_over_later_jobs(run: Callable[..., int]) -> None:
    """Returns at once. A copy of this process goes on until no job comes, or one fails."""
    if not (prefix := _prefix()):
        return
    sys.stdout.flush()
    with suppress(OSError):
        if os.fork():
            return
        try:
            status = 0
            while not status:
                _redirect([os.open(os.devnull, os.O_WRONLY) for _ in STREAMS])
                with _wait_for_a_job(Path(f"{prefix}{os.getpid()}")) as connection:
                    status = _serve(connection, run)
        finally:
            os._exit(0)
