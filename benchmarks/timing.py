"""Timing that the benchmarks share."""

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any


def seconds(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def interleaved(actions: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The median seconds of each action. They take turns, so drift in the machine cancels."""
    rounds = [[seconds(action) for action in actions] for _ in range(repeats)]
    return [median(column) for column in zip(*rounds, strict=True)]


def alternating(old: Callable[[], Any], new: Callable[[], Any], turns: int) -> list[list[Any]]:
    """What the two return in each turn. They swap places, so neither gains by going first."""
    orders = [1 if turn % 2 else -1 for turn in range(turns)]
    return [[action() for action in (old, new)[::order]][::order] for order in orders]


def peak_mb(code: str, folder: Path | None = None) -> float:
    """The peak resident memory of Python code in a process of its own (Linux)."""
    probe = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [sys.executable, "-c", code + probe]
    output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return int(output.stdout.split()[-1]) / 1024


def show(label: str, measured: str, target: str = "") -> None:
    print(f"{label:<58} {measured:<44} {target}", flush=True)
