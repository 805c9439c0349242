"""Writes snapshot files, and runs `analyze` on them."""

import contextlib
import gzip
import io
import json

import numpy as np
from support import DATA, save, study

from kmc_epr.cli.analyze import analyze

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


def analyzed(folder, model, shape, files, burn_in=0, as_json=True, **flags):
    settings = study(model, shape, run={"burn_in": burn_in}, cells=2)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        analyze(save(settings, folder / "study.yaml"), files, None, as_json, **flags)
    return json.loads(output.getvalue()) if as_json else output.getvalue()


def row(answer, quantity="A"):
    return next(found for found in answer["rows"] if found["quantity"] == quantity)
