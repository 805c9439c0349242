"""Locks, where `flock` works and where it fails."""

import errno
import fcntl
import multiprocessing
import os
import signal
import socket
import sys
import time
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from kmc_epr.base import locks
from kmc_epr.base.locks import Busy, locked

FORK = multiprocessing.get_context("fork")


def fail_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.6)
    monkeypatch.setattr(locks, "QUIET_SECONDS", 0.3)
    return tmp_path / "locks" / "a.lock"


@pytest.fixture(params=["flock", "lease"])
def either_kind(request, monkeypatch):
    if request.param == "lease":
        fail_flock(monkeypatch, errno.ENOSYS)


@contextmanager
def held_elsewhere(path, work=lambda: time.sleep(60)):
    ready = FORK.Event()

    def hold():
        with locked(path, wait=False):
            ready.set()
            work()

    holder = FORK.Process(target=hold)
    holder.start()
    try:
        assert ready.wait(30)
        yield holder
    finally:
        holder.kill()
        holder.join()


def assert_busy(path):
    with pytest.raises(Busy, match=path.name), locked(path, wait=False):
        pass


def leave_dead_lease(path, clock_error=0, wait=True):
    """The lease of a node that has died: no process here can be asked about it."""
    with locked(path, wait):
        (lease,) = path.parent.glob(f"{path.name}.*")
        record = lease.read_text()
    assert socket.gethostname() in record
    lease.write_text(record.replace(socket.gethostname(), "another-node"))
    os.utime(lease, (time.time() + clock_error,) * 2)


def count_in_turns(path, processes=4, turns=10):
    counter = path.parent.with_name("counter")
    counter.write_text("0")

    def count():
        for _ in range(turns):
            with locked(path):
                value = int(counter.read_text())
                time.sleep(0.001)
                counter.write_text(str(value + 1))

    workers = [FORK.Process(target=count) for _ in range(processes)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert int(counter.read_text()) == processes * turns


def test_holders_take_turns_and_leave_no_file(path, either_kind):
    count_in_turns(path)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_each_way_of_lacking_flock_still_locks(path, monkeypatch, code):
    fail_flock(monkeypatch, code)
    with locked(path, wait=False):
        assert_busy(path)


def test_another_failure_of_flock_is_raised(path, monkeypatch):
    fail_flock(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match="Input/output"), locked(path):
        pass


def test_a_file_removed_by_its_last_holder_is_not_the_lock(path, monkeypatch):
    flock = fcntl.flock

    def late_flock(*arguments):
        monkeypatch.setattr(fcntl, "flock", flock)
        path.unlink()
        path.touch()
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", late_flock)
    with locked(path):
        assert_busy(path)


def test_a_killed_holder_frees_the_lock(path, either_kind):
    with held_elsewhere(path):
        assert_busy(path)
    with locked(path, wait=False):
        assert_busy(path)


@pytest.mark.parametrize("clock_error", [1e6, -1e6])
def test_a_dead_nodes_lease_is_taken_over(path, monkeypatch, caplog, clock_error):
    fail_flock(monkeypatch, errno.ENOLCK)
    leave_dead_lease(path, clock_error)
    with locked(path):
        assert caplog.messages == [f"waiting for the process that holds {path}.lease"]
    assert not list(path.parent.iterdir())


def test_a_mount_whose_flock_is_local_keeps_nodes_apart_all_the_same(path, monkeypatch):
    mount = SimpleNamespace(mountpoint=str(path.parent), opts="rw,localflock")
    monkeypatch.setattr(locks.psutil, "disk_partitions", lambda all: [mount])
    leave_dead_lease(path, wait=False)
    with pytest.raises(Busy, match=r"another node.*delete the file"), locked(path, wait=False):
        pass


def test_one_of_many_waiters_takes_over_a_dead_lease(path, monkeypatch):
    fail_flock(monkeypatch, errno.ENOSYS)
    leave_dead_lease(path)
    count_in_turns(path)


def test_a_paused_holder_keeps_its_lock(path, either_kind):
    with held_elsewhere(path) as holder:
        os.kill(holder.pid, signal.SIGSTOP)
        time.sleep(2 * locks.LEASE_SECONDS)
        assert_busy(path)


def test_a_fork_that_unwinds_leaves_its_parents_lock_alone(path, either_kind):
    checked = FORK.Event()

    def work():
        if os.fork() == 0:
            sys.exit()
        os.wait()
        checked.set()
        time.sleep(60)

    with held_elsewhere(path, work):
        assert checked.wait(30)
        assert_busy(path)


def test_a_fork_that_lives_on_does_not_keep_a_released_lock(path, either_kind):
    child = FORK.Process(target=time.sleep, args=(60,))
    with locked(path, wait=False):
        child.start()
    try:
        with locked(path, wait=False):
            assert child.is_alive()
    finally:
        child.kill()
        child.join()
