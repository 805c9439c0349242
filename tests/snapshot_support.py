"""Writes snapshot files, and runs `analyze` on them."""

import contextlib
import gzip
import io
import json

import numpy as np
from support import DATA, save, study

from kmc_epr import KmcEprError
from kmc_epr.cli import main

SPPARKS = DATA / "spparks"


def ising(temperature):
    return {"kind": "ising", "temperature": temperature}


def text_of(name):
    return gzip.decompress((SPPARKS / f"{name}.dump.gz").read_bytes()).decode()


def dump_text(frames, first=0, sites=slice(None), **columns):
    """Frames of a square lattice, at times `first`, `first` + 1, …, with only the chosen sites."""
    text = ""
    for step, frame in enumerate(frames, first):
        ids, values = np.arange(frame.size) + 1, frame.ravel(order="F") + 1
        rows = np.column_stack(np.broadcast_arrays(ids, values, *columns.values()))[sites]
        text += f"ITEM: TIMESTEP\n{step} {step}\nITEM: NUMBER OF ATOMS\n{len(rows)}\n"
        text += f"ITEM: BOX BOUNDS\n0 {frame.shape[0]}\n0 {frame.shape[1]}\n-0.5 0.5\n"
        text += f"ITEM: ATOMS id type {' '.join(columns)}\n"
        text += "".join(" ".join(f"{x:g}" for x in row) + "\n" for row in rows)
    return text


def write(folder, texts):
    for name, text in texts.items():
        (folder / name).write_text(text)
    return [folder / name for name in texts]


def analyzed(folder, model, shape, files, *flags, burn_in=0, as_json=True):
    """Returns what the command prints, or raises what it refuses with."""
    path = save(study(model, shape, run={"burn_in": burn_in}, cells=2), folder / "study.yaml")
    arguments = ["analyze", path, *files, *flags, *(["--json"] if as_json else [])]
    output, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        if main(list(map(str, arguments))):
            raise KmcEprError(errors.getvalue())
    return json.loads(output.getvalue()) if as_json else output.getvalue()


def row(answer, quantity="A"):
    return next(found for found in answer["rows"] if found["quantity"] == quantity)


def times_of(step, interval=1, count=8):
    """When a fixed step first reaches each multiple of the interval."""
    return (np.ceil(np.arange(count) * interval / step - 1e-9) * step).round(9) + 0.0


def times_under_nstop(seed, step, count):
    """When a step that varies by a tenth first reaches each whole time."""
    clock = np.append(0, np.random.default_rng(seed).normal(step, step / 10, 100 * count).cumsum())
    return clock[np.searchsorted(clock, np.arange(count))]


def dump_at(frames, times):
    return "".join(
        dump_text([frame], n).replace(f"TIMESTEP\n{n} {n}\n", f"TIMESTEP\n{n} {time:g}\n")
        for n, (frame, time) in enumerate(zip(frames, times, strict=True))
    )


def log_text(seed, sector="yes", temperature=2.0, grid="1 by 1 by 1", step=1, count=8, echo=True):
    """A log as SPPARKS writes it, or without `echo` its screen."""
    commands = (
        f"seed $s # a comment takes the line end\nseed {seed} app_style ising\n"
        "region box block 0 $L 0 $L 0 1\nregion box block 0 8 0 $L 0 1\n"
        "region box block 0 8 0 8 0 1\n"
        f'temperature {temperature}\nprint "run $s"\nrun {seed}\n'
        f"sector ${{how}} # a comment\nsector {sector} stats 1\nrun {count}\n"
    )
    values = np.random.default_rng(seed).integers(1000, size=(count, 2))
    rows = "".join(
        f"{time:g} {moves} 0 {round(time / step)} 0.01 {energy}\n"
        for time, (moves, energy) in zip(times_of(step, 1, count), values, strict=True)
    )
    return (
        f"SPPARKS (08 Oct 2025)\n{commands if echo else ''}  {grid} processor grid\n  64 sites\n"
        f"Setting up run ...\nTime Naccept Nreject Nsweeps CPU Energy\n{rows}"
        f"Loop time of 0.1 on {np.prod([int(n) for n in grid.split(' by ')])} procs\n"
    )
