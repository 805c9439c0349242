"""Studies of the stand-in for SPPARKS."""

import sys

from support import ROOT

LAUNCHER = "env RANKS={ranks}"
DECAY = "seed 5\napp_style decay\nsector yes\ndiag_style energy\n{more}\nrun 2\n"


def stand_in(folder):
    """Writes it as a program, which starts quickly."""
    path = folder / "spk"
    path.write_text(f"#!{sys.executable} -IS\n{(ROOT / 'tests' / 'stand_in.py').read_text()}")
    path.chmod(0o755)
    return path


def decay(folder, more="", script=DECAY, model=None, run=None, report=None, **sweep):
    (folder / "in.decay").write_text(script.replace("{more}", more))
    program = {"script": str(folder / "in.decay"), "program": str(stand_in(folder))}
    return {
        "name": "decay",
        "model": {"kind": "spparks", **program, "seconds": 0.05, **(model or {})},
        "sweep": sweep or {"nstop": [0.1, 2]},
        "run": {"chains": 16} | (run or {}),
        "report": {"observable": "Energy", "within": "10%"} | (report or {}),
        "figures": {"dpi": 30},
    }


def value(summary, method, quantity, **point):
    """The value and its half-width."""
    found = summary.sel({"method": method, "quantity": quantity, **point}).squeeze()
    return float(found["value"]), float(found["ci_high"] - found["value"])


def agrees(found, truth, error=0.0):
    """Within about four standard errors."""
    return abs(found[0] - truth) <= ((2 * found[1]) ** 2 + (4 * error) ** 2) ** 0.5
