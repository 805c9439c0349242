"""SPPARKS files and arrays, read by `analyze` and `run.start`."""

import gzip
import io
import json

import numpy as np
import pytest
from support import DATA, job_of, lattice, measure_states, save, study

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.formats.reading import read_frames
from kmc_epr.geometry.catalogue import UNIT_CELLS, default_unit_cell
from kmc_epr.geometry.lattice import Lattice

DUMP = (DATA / "spparks" / "ising8x4.dump").read_text()
SITES = (DATA / "spparks" / "ising8x4.1.sites").read_text()
SHAPE = (8, 4)
ROWS = np.loadtxt(DUMP.splitlines()[-32:]).astype(int)  # id, value, x, y, z
LAST = np.zeros(SHAPE, int)
LAST[ROWS[:, 2], ROWS[:, 3]] = ROWS[:, 1] - 1


def read(tmp_path, content, shape=SHAPE, values=None):
    path = tmp_path / "snapshot"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    if not isinstance(shape, Lattice):
        shape = Lattice(default_unit_cell(len(shape)), shape, (True,) * len(shape))
    return [states for _, states in read_frames(path, shape, 2, values)]


def dump(columns, box=((0, 8), (0, 4), (-0.5, 0.5))):
    rows = np.random.default_rng(0).permutation(np.column_stack(list(columns.values())))
    head = ["ITEM: TIMESTEP", "0 0", "ITEM: NUMBER OF ATOMS", len(rows), "ITEM: BOX BOUNDS"]
    head += [*(f"{low} {high}" for low, high in box), f"ITEM: ATOMS {' '.join(columns)}"]
    return "".join(f"{line}\n" for line in [*head, *(" ".join(f"{v:g}" for v in r) for r in rows)])


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def with_geometry(text):
    sites = "".join(f"{33 - i} {x} {y} 0\n" for i, _, x, y, _ in ROWS)
    neighbours = "".join(f"{i} 1 2 3 4\n" for i in ROWS[:, 0])
    values = "".join(f"{33 - i} {value}\n" for i, value in ROWS[:, :2])
    return (
        f"{text.split('Values')[0]}Sites\n\n{sites}\nNeighbors\n\n{neighbours}\nValues\n\n{values}"
    )


ID, VALUE, X, Y, Z = ROWS.T


@pytest.mark.parametrize(
    "content",
    [
        DUMP,
        DUMP.rstrip(),
        gzip.compress(DUMP.encode()),
        DUMP.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        DUMP.encode("utf-16"),
        dump({"y": 2.87 * Y - 40, "type": VALUE, "z": Z, "x": 2.87 * X + 1.435}),
        dump({"site": VALUE, "energy": X / 7, "id": ID}),
        SITES,
        with_geometry(SITES),
        npy(LAST),
        npy(LAST + 1.0),
        npy(np.asfortranarray([1 - LAST, LAST])),
        gzip.compress(npy(np.array([LAST, LAST], bool))),
    ],
    ids=range(13),
)
def test_every_form_gives_the_same_lattice(tmp_path, content):
    assert np.array_equal(read(tmp_path, content)[-1], LAST)


def test_three_dimensions_and_other_site_values(tmp_path):
    states = np.random.default_rng(0).integers(0, 2, (4, 3, 2))
    x, y, z = np.indices(states.shape).reshape(3, -1)
    spins, box = 2 * states.ravel() - 1, ((0, 4), (0, 3), (0, 2))
    for columns in ({"x": x, "y": y, "z": z}, {"id": 1 + x + 4 * (y + 3 * z)}):
        found = read(tmp_path, dump(columns | {"type": spins}, box), states.shape, [-1, 1])
        assert np.array_equal(found[0], states)


OTHER_LATTICES = {
    "tri": ((4, 3), (False, True)),
    "bcc": ((3, 4, 3), (True, True, True)),
    "fcc": ((2, 3, 3), (False, True, True)),
}


@pytest.mark.parametrize("kind", OTHER_LATTICES)
def test_spparks_files_of_other_lattices_give_each_site_its_neighbours(tmp_path, kind):
    box, text = (
        Lattice(UNIT_CELLS[kind], *OTHER_LATTICES[kind]),
        (DATA / "spparks" / f"{kind}.dump").read_text(),
    )
    states = read(tmp_path, text, box)[-1]
    by_id = read(tmp_path, (DATA / "spparks" / f"{kind}.1.sites").read_text(), box)[-1]
    assert np.array_equal(states, by_id)
    # SPPARKS's energy column counts each site's unlike neighbours, in the order of the ids.
    table, flat = box.neighbour_table(), states.ravel()
    unlike = ((flat[table] != flat[:, None]) & (table >= 0)).sum(axis=1).reshape(states.shape)
    energies = np.loadtxt(text.splitlines()[-box.sites :])[:, -1]
    assert np.array_equal(np.moveaxis(unlike, -1, 0).ravel(order="F"), energies)

    start = {"start": str(DATA / "spparks" / f"{kind}.dump"), "time": 1}
    trace = kmc_epr.simulate(study("ising", lattice(kind, *OTHER_LATTICES[kind]), (), start))
    assert trace["unlike_neighbours"][0, 0] == pytest.approx(energies.mean())
    assert np.array_equal(
        read(tmp_path, npy(trace["final_state"]), box)[0], trace["final_state"][0]
    )


def test_the_honeycomb_is_placed_by_its_coordinates(tmp_path):
    box = Lattice(cell := UNIT_CELLS["honeycomb"], (3, 2), (True, True))
    states = np.random.default_rng(0).integers(0, 2, box.state_shape)
    *unit_cells, basis = np.indices(states.shape).reshape(3, -1)
    x, y = (1.42 * (np.transpose(unit_cells) + np.array(cell.sites)[basis]) * cell.sides - 7).T
    content = dump({"type": states.ravel() + 1, "x": x.round(2), "y": y.round(2)})
    assert np.array_equal(read(tmp_path, content, box)[0], states)
    with pytest.raises(KmcEprError, match=r"not on the study's lattice\.kind, tri"):
        read(tmp_path, content, Lattice(UNIT_CELLS["tri"], (3, 4), (True, True)))


def test_a_dump_cut_anywhere_in_its_last_frame_loses_that_frame_alone(tmp_path, caplog):
    for end in range(DUMP.rindex("ITEM: TIMESTEP") + 1, len(DUMP.rstrip()) - 1, 3):
        caplog.clear()
        assert len(read(tmp_path, DUMP[:end])) == 2, end
        assert "cut short" in caplog.text
    assert len(read(tmp_path, gzip.compress(DUMP.encode(), 0)[:-200])) == 2
    assert len(read(tmp_path, npy(np.array([LAST] * 3))[:-5])) == 2


@pytest.mark.parametrize(
    ("content", "shape", "message"),
    [
        (DUMP, (8, 8), "line 4: the snapshot has 32 sites, but lattice.shape is 8x8"),
        (DUMP, (4, 8), "line 14: the snapshot has shape 8x4"),
        (SITES, (4, 8), "line 7: the snapshot has a box of 8 × 4"),
        (DUMP.replace(f"\n32 {VALUE[-1]} 7 3", "\n32 5 7 3"), SHAPE, r"line \d+: site value 5"),
        (DUMP.replace(" 7 3 0", " 6 3 0"), SHAPE, "line 41: this site is listed twice"),
        (DUMP.replace(" 7 3 0", " 7 three 0"), SHAPE, "line 41: expected a row of 5 numbers"),
        (
            dump({"type": VALUE, "x": X + Y % 2 / 2, "y": 0.866 * Y}),
            SHAPE,
            r"line \d+: .*not on .* sq/4n",
        ),
        (
            SITES.replace("32 sites", "32 sites\n6 max neighbors"),
            SHAPE,
            "line 5: .*not on .* sq/4n",
        ),
        ("a,b\n1,2\n", SHAPE, "line 1: this is no SPPARKS"),
        (npy(LAST.T), SHAPE, "shape 4x8"),
        (npy(np.ones(SHAPE)), SHAPE, "from 0 or from 1"),
        (npy(np.array([{}])), SHAPE, "not numbers"),
    ],
    ids=range(12),
)
def test_a_wrong_file_is_named_with_its_line(tmp_path, content, shape, message):
    with pytest.raises(KmcEprError, match=f"snapshot.*{message}"):
        read(tmp_path, content, shape)


def test_a_run_starts_from_a_dumps_last_frame():
    run = {"start": str(DATA / "spparks" / "ising8x4.dump"), "time": 1}
    frozen = {"kind": "adsorption", "c1": 1e-30, "c2": 1e-30}
    assert np.array_equal(kmc_epr.simulate(study(frozen, SHAPE, (), run))["final_state"][0], LAST)


def test_analyze_averages_each_set_up_over_the_frames(tmp_path, capsys):
    frames = np.random.default_rng(2).integers(0, 2, (60, *SHAPE))
    np.save(tmp_path / "frames.npy", frames)
    sweep = {"decomposition": ["blocks", "stripes"], "scheme": ["lie", "strang"], "dt": [0.1, 1]}
    path = save(study("ising", SHAPE, run={"burn_in": 0}, width=2, **sweep), tmp_path / "s.yaml")
    assert main(["analyze", str(path), *[str(tmp_path / "frames.npy")] * 2, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["frames_used"] == 60
    rows = [row for row in answer["rows"] if row["quantity"] == "A"]
    assert len(rows) == 4
    for row in rows:
        setup = {key: row[key] for key in ("decomposition", "scheme", "width")}
        system = job_of(study("ising", SHAPE, **setup)).point.system()
        assert row["value"] == pytest.approx(measure_states(system, frames)["A"].mean())
        assert row["ci_low"] < row["value"] < row["ci_high"]
    assert main(["analyze", str(path), str(DATA / "spparks" / "ising8x4.1.sites")]) == 0
    printed = capsys.readouterr().out
    assert "too short" in printed
    assert "lie (W): zero by symmetry" in printed
