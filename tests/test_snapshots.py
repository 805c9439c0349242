"""SPPARKS files and arrays, read by `analyze` and `run.start`."""

import gzip
import io
import json
import re

import numpy as np
import pytest
from snapshot_support import analyzed, write
from support import DATA, job_of, measure_states, save, start_of, study

from kmc_epr import KmcEprError
from kmc_epr.cli import main
from kmc_epr.formats import dumps
from kmc_epr.formats.dumps import FileSet
from kmc_epr.formats.placement import Evidence
from kmc_epr.formats.snapshots import Reader, last_frame
from kmc_epr.lattice.catalogue import UNIT_CELLS, default_unit_cell
from kmc_epr.lattice.geometry import Lattice

DUMP = (DATA / "spparks" / "ising8x4.dump").read_text()
SITES = (DATA / "spparks" / "ising8x4.1.sites").read_text()
SHAPE = (8, 4)
ROWS = np.loadtxt(DUMP.splitlines()[-32:]).astype(int)  # id, value, x, y, z
LAST = np.zeros(SHAPE, int)
LAST[ROWS[:, 2], ROWS[:, 3]] = ROWS[:, 1] - 1


def read(tmp_path, content, shape=SHAPE, values=None):
    """Reads the content as a start file, whose last frame alone counts."""
    path = tmp_path / "snapshot"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    if not isinstance(shape, Lattice):
        shape = Lattice(default_unit_cell(len(shape)), shape, (True,) * len(shape))
    return last_frame(path, shape, 2, values)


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
    steps = ((1, 0), (0, -1), (-1, 0), (0, 1))
    neighbours = "".join(
        f"{33 - i} {' '.join(str(32 - (x + a) % 8 - (y + b) % 4 * 8) for a, b in steps)}\n"
        for i, _, x, y, _ in ROWS
    )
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
        dump({"id": ID[::-1], "type": VALUE, "xs": X / 8, "ys": Y / 4, "zs": Z + 0.5}),
        dump({"type": VALUE, "xu": X + 8 * (ID % 3 - 1), "ysu": Y / 4 - ID % 2}),
        dump({"id": ID, "type": VALUE, "x": X, "z": Z}),
        dump({"type": VALUE, "x": X, "y": Z, "z": Y}, ((0, 8), (0, 1), (0, 4))),
        dump({"id": ID, "i2": VALUE, "d1": X / 7}),
        dump({"id": ID, "spin": VALUE}),
        dump({"id": ID, "i1": VALUE, "i2": 3 - VALUE}),
        DUMP.replace("ITEM: TIMESTEP", "ITEM: UNITS\nlj\nITEM: TIME\n0.0\nITEM: TIMESTEP"),
        DUMP.replace("BOUNDS", "BOUNDS pp pp ff").replace("x y z", "x y z\0"),
        SITES,
        "initial sites\n" + SITES.partition("\n")[2],
        SITES.partition("\n\n")[2],
        "start\n\nValues" + SITES.partition("Values")[2],
        with_geometry(SITES),
        with_geometry(SITES.replace("32 sites", "32 sites\n6 max neighbors")),
        npy(LAST),
        npy(LAST + 1.0),
        npy(np.asfortranarray([1 - LAST, LAST])),
        gzip.compress(npy(np.array([LAST, LAST], bool))),
    ],
    ids=range(26),
)
def test_every_form_gives_the_same_lattice(tmp_path, content):
    assert np.array_equal(read(tmp_path, content), LAST)


def test_three_dimensions_and_other_site_values(tmp_path):
    states = np.random.default_rng(0).integers(0, 2, (4, 3, 2))
    x, y, z = np.indices(states.shape).reshape(3, -1)
    spins, box = 2 * states.ravel() - 1, ((0, 4), (0, 3), (0, 2))
    for columns in ({"x": x, "y": y, "z": z}, {"id": 1 + x + 4 * (y + 3 * z)}):
        found = read(tmp_path, dump(columns | {"type": spins}, box), states.shape, [-1, 1])
        assert np.array_equal(found, states)


def with_more_values(names):
    head, _, rows = SITES.replace("id site values", names).partition("Values")
    more = re.sub(r"(?m)^\d+ (\d) *$", lambda row: f"{row[0]} {3 - int(row[1])} 0.25", rows)
    return f"{head}Values{more}"


@pytest.mark.parametrize("names", ["", "id site i2 d1 values"])
def test_of_several_values_in_a_start_file_the_first_is_the_state(tmp_path, names):
    expected = read(tmp_path, SITES)
    assert np.array_equal(read(tmp_path, with_more_values(names)), expected)


def test_unnamed_values_are_chosen_by_spparks_names(tmp_path):
    plain, several = write(tmp_path, {"plain": SITES, "several": with_more_values("")})
    with pytest.raises(KmcEprError, match=r"`site` or `i2`.* --column"):
        analyzed(tmp_path, "ising", SHAPE, [several])
    answer = analyzed(tmp_path, "ising", SHAPE, [several], "--column", "i1")
    assert answer["columns"] == ["site"]
    assert answer["rows"] == analyzed(tmp_path, "ising", SHAPE, [plain])["rows"]


def test_a_dump_is_streamed_in_blocks_whose_rows_know_their_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(dumps, "ROWS_AT_ONCE", 10)
    (path,) = write(tmp_path, {"dump": DUMP})
    *_, last = (list(frame.blocks) for frame in dumps.read_dump(FileSet(path, (path,))))
    assert [len(block.lines) for block in last] == [10, 10, 10, 2]
    assert dumps.joined(last).columns["type"].tolist() == VALUE.tolist()
    assert last[-1].where(-1) == f"{path}, line 123"


def test_a_row_of_another_width_is_named_with_its_line(tmp_path):
    with pytest.raises(KmcEprError, match="line 13: expected a row of 4 numbers, found '2 1'"):
        read(tmp_path, re.sub(r"(?m)^2 1 .*", "2 1", with_more_values("")))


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
    states = read(tmp_path, text, box)
    by_id = read(tmp_path, (DATA / "spparks" / f"{kind}.1.sites").read_text(), box)
    assert np.array_equal(states, by_id)
    # SPPARKS's energy column counts each site's unlike neighbours, in the order of the ids.
    table, flat = box.neighbour_table(), states.ravel()
    unlike = ((flat[table] != flat[:, None]) & (table >= 0)).sum(axis=1).reshape(states.shape)
    energies = np.loadtxt(text.splitlines()[-box.sites :])[:, -1]
    assert np.array_equal(np.moveaxis(unlike, -1, 0).ravel(order="F"), energies)


def test_the_honeycomb_is_placed_by_its_coordinates(tmp_path):
    box = Lattice(cell := UNIT_CELLS["honeycomb"], (3, 2), (True, True))
    states = np.random.default_rng(0).integers(0, 2, box.state_shape)
    *unit_cells, basis = np.indices(states.shape).reshape(3, -1)
    x, y = (1.42 * (np.transpose(unit_cells) + np.array(cell.sites)[basis]) * cell.sides - 7).T
    sides = ((-7, 0.38), (-7, 1.52), (0, 1))
    content = dump({"type": states.ravel() + 1, "x": x.round(2), "y": y.round(2)}, sides)
    assert np.array_equal(read(tmp_path, content, box), states)
    with pytest.raises(KmcEprError, match=r"coordinates that span .* 3x4 tri"):
        read(tmp_path, content, Lattice(UNIT_CELLS["tri"], (3, 4), (True, True)))


def test_a_dump_cut_anywhere_in_its_last_frame_loses_that_frame_alone(tmp_path, caplog):
    reader, path = Reader(Lattice(UNIT_CELLS["sq/4n"], SHAPE, (True, True)), 2), tmp_path / "cut"
    ends = range(DUMP.rindex("ITEM: TIMESTEP") + 1, len(DUMP.rstrip()) - 1, 7)
    for content in [*(DUMP[:end].encode() for end in ends), gzip.compress(DUMP.encode(), 0)[:-200]]:
        caplog.clear()
        path.write_bytes(content)
        assert len(list(reader.snapshots(FileSet(path, (path,)), Evidence()))) == 2, content
        assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("content", "shape", "message"),
    [
        (DUMP, (8, 8), "line 1: the snapshot has 32 sites, but the study has 64"),
        (DUMP, (4, 8), "line 14: the snapshot has coordinates that span 7 × 3"),
        (SITES, (4, 8), "the snapshot has a box of 8 × 4"),
        (DUMP.replace(f"\n32 {VALUE[-1]} 7 3", "\n32 5 7 3"), SHAPE, r"line \d+: site value 5"),
        (DUMP.replace(" 7 3 0", " 6 3 0"), SHAPE, "line 41: this site is listed twice"),
        (DUMP.replace(" 7 3 0", " 7 three 0"), SHAPE, "line 41: expected a row of 5 numbers"),
        (
            dump({"type": VALUE, "x": X + Y % 2 / 2, "y": 0.866 * Y}),
            SHAPE,
            r"line \d+: .*coordinates that span",
        ),
        (npy(LAST)[:-5], SHAPE, "is truncated"),
        ("a,b\n1,2\n", SHAPE, "is no SPPARKS"),
        ((DATA / "spparks" / "ising.bin").read_bytes(), (4, 4), "is a binary file.*for text"),
        ("start\nValues\n1 1\n2 1\n", SHAPE, "fewer than the study's 32 sites"),
        ("start\nValues\n1 1\n2 1\n3 1\n", (2,), "line 5: .*the study has 2 sites"),
        (with_geometry(SITES).replace("\n32 0 0 0", "\n40 0 0 0"), SHAPE, "no site has the id 32"),
        (dump({"id": ID, "i2": VALUE, "i3": VALUE}), SHAPE, "line 1: .*`i2` or `i3`"),
        (dump({"id": ID, "x": X}), SHAPE, "line 1: none of the columns"),
        (npy(LAST.T), SHAPE, "shape 4x8"),
        (npy(np.ones(SHAPE)), SHAPE, "from 0 or from 1"),
        (npy(np.array([{}])), SHAPE, "no array of numbers"),
    ],
    ids=range(18),
)
def test_a_wrong_file_is_named_with_its_line(tmp_path, content, shape, message):
    with pytest.raises(KmcEprError, match=f"snapshot.*{message}"):
        read(tmp_path, content, shape)


BY_COORDINATES = {"id": ID, "type": VALUE, "x": X, "y": Y}
OPEN_LIST = with_geometry(SITES).replace("\n32 31 8 25 24\n", "\n32 31 24\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DUMP.replace("BOUNDS", "BOUNDS pp fs pp"), "the boundary flags are `pp fs pp`"),
        (DUMP + dump(BY_COORDINATES, ((0, 8), (0, 5), (0, 1))), "longer than its sites along y"),
        (dump(BY_COORDINATES, ((0, 16), (0, 8), (0, 1))), "region of a larger lattice"),
        (dump(BY_COORDINATES, ((0, 4), (0, 4), (0, 1))), "a box of 4 × 4 × 1"),
        (dump({"id": ID, "type": VALUE}, ((0, 4), (0, 2), (0, 4))), "a box of 4 × 2 × 4"),
        (
            dump(BY_COORDINATES, ((0, "8 1"), (0, "4 0"), (0, "1 0"))).replace("DS", "DS xy xz yz"),
            "the box is tilted",
        ),
        (dump(BY_COORDINATES | {"y": 1.5 * Y}), "coordinates that span 7 × 4.5"),
        (SITES.replace("2 dimension", "3 dimension"), "the snapshot has dimension 3"),
        (
            SITES.replace("32 sites", "32 sites\n8 max neighbors"),
            "`max neighbors` is 8, but lattice.kind has 4",
        ),
        (dump({"id": ID + Y, "type": VALUE}), "the ids have gaps"),
        (OPEN_LIST, "Neighbors section contradicts .* at 1 of 32 sites"),
    ],
    ids=range(11),
)
def test_a_start_of_another_geometry_is_refused_unless_forced(tmp_path, caplog, content, message):
    with pytest.raises(KmcEprError, match=f"(?s)snapshot.*{message}.*--force"):
        read(tmp_path, content)
    box = Lattice(UNIT_CELLS["sq/4n"], SHAPE, (True, True))
    assert np.array_equal(last_frame(tmp_path / "snapshot", box, 2, None, force=True), LAST)
    assert re.search(message, caplog.text)


def test_an_open_side_may_end_anywhere_near_its_sites(tmp_path, caplog):
    box = Lattice(UNIT_CELLS["sq/4n"], SHAPE, (False, True))
    for columns in (BY_COORDINATES, {"id": ID + Y + 1, "type": VALUE}):
        for side in ((0, 7), (-0.9, 7.9)):
            assert np.array_equal(read(tmp_path, dump(columns, (side, (0, 4), (0, 1))), box), LAST)
    assert not caplog.text
    read(tmp_path, dump(BY_COORDINATES, ((0, 16), (0, 4), (0, 1))), box)
    assert "if they are a region of a larger lattice" in caplog.text


def test_six_digits_place_sites_far_from_the_origin(tmp_path):
    x, y = 20000 + 0.87 * X, 0.87 * Y
    content = dump({"type": VALUE, "x": x, "y": y}, ((20000, 20007), (0, 3.48), (0, 1)))
    assert np.array_equal(read(tmp_path, content), LAST)


def test_a_run_starts_from_a_dumps_last_frame():
    run = {"start": str(DATA / "spparks" / "ising8x4.dump")}
    assert np.array_equal(start_of(job_of(study("ising", SHAPE, (), run))), LAST)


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
        values = measure_states(system, frames)["A"]
        assert row["value"] == pytest.approx(values.mean())
        # The frames are independent, so 95% is about two standard errors to each side.
        error = values.std(ddof=1) / len(values) ** 0.5
        assert 1.5 * error < row["value"] - row["ci_low"] < 3 * error
        assert 1.5 * error < row["ci_high"] - row["value"] < 3 * error
    assert main(["analyze", str(path), str(DATA / "spparks" / "ising8x4.1.sites")]) == 0
    printed = capsys.readouterr().out
    assert "too short" in printed
    assert "lie (W): zero by symmetry" in printed


def test_an_array_may_be_padded_as_the_shape_may(tmp_path):
    states = np.arange(32).reshape(8, 4, 1) % 3 % 2
    np.save(tmp_path / "start.npy", states)
    job = job_of(study("ising", [8, 4, 1], run={"start": str(tmp_path / "start.npy")}))
    assert (start_of(job) == states[..., 0]).all()
