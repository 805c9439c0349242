"""`kmc-epr seams` finds the marks of the sectors in a dump, and none where there are none."""

import gzip
import json
from math import ceil
from pathlib import Path

import numpy as np
import pytest
from seams_support import domains, dump_of, judged

from kmc_epr.cli import main

SMALL = domains((32, 24))


@pytest.fixture
def seams(tmp_path, monkeypatch, capsys):
    """Writes the files, and returns the answer's JSON or else the refusal. It draws nothing."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("kmc_epr.report.figures.seams.seams_figure", lambda *_: None)
    monkeypatch.setattr("kmc_epr.cli.seams.save_figure", lambda *_: None)

    def run(files, *flags, ranks=1):
        files = {"run.dump": files} if isinstance(files, str) else files
        for name, text in files.items():
            data = text.encode()
            Path(name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
        status = main(["seams", *files, "--ranks", str(ranks), "--json", *flags])
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out) | {"figure": None}

    return run


def with_seams(values, cuts, axis=0):
    """Shifts every other sector along its cuts, so that no domain crosses those."""
    sectors = np.split(values, cuts, axis=axis)
    shifted = [np.roll(own, 9 * (n % 2), axis=1 - axis) for n, own in enumerate(sectors)]
    return np.concatenate(shifted, axis=axis)


def test_a_flat_lattice_is_within_if_it_is_large_enough_to_tell(seams):
    assert judged([domains((96, 96, 96), states=9)], 27).judgement == "within"
    answer = seams(dump_of(SMALL))
    assert answer["judgement"] == "undecided" and answer["ci_low"] < 0 < answer["ci_high"]
    first, _, _, last = answer["recommendation"].splitlines()
    assert first.startswith("Undecided: only an excess of over") and "runs with different" in last


@pytest.mark.parametrize(("constant", "origin"), [(1, 0), (2.42, -24.2)])
def test_the_cuts_are_those_of_spparks_also_where_they_do_not_divide_the_box(
    seams, constant, origin
):
    cuts = [ceil(100 * number / 6) for number in range(1, 6)]
    values = with_seams(domains((100, 200), size=2), cuts)
    dump = dump_of(values, constant=constant, origin=origin)
    answer = seams(dump, "--sector", "2", ranks=3)
    assert (answer["grid"], answer["widths"], answer["judgement"]) == ([3, 1], [16], "beyond")
    assert (answer["worst"]["offset"], answer["worst"]["state"]) == (0, None)
    on_cuts = np.mean([values[cut] != values[cut - 1] for cut in cuts])
    middles = np.mean([values[cut + 8] != values[cut + 7] for cut in cuts])
    assert answer["excess"] == pytest.approx(on_cuts / middles - 1, rel=0.15)
    assert seams(dump, ranks=8)["grid"] == [2, 4]
    assert seams(dump, ranks="1x4")["judgement"] != "beyond"


def test_open_sides_are_left_out(seams):
    values = domains((128, 128), size=2, mode=("wrap", "wrap", "reflect"))
    answer = seams(dump_of(values), ranks=4)
    assert answer["open_axes"] == "y" and "along y may be open" in answer["recommendation"]
    assert answer["ci_low"] < 0 < answer["ci_high"] < 0.5


@pytest.mark.parametrize(("ranks", "runs"), [(1, 1), (8, 1), (1, 40)])
def test_an_interface_that_lies_on_one_cut_is_no_seam(ranks, runs):
    films = [domains((32, 32, 32), seed, size=2, states=2) for seed in range(runs)]
    for film in films:
        film[..., 16:] += 2
    assert judged(films, ranks).judgement == "undecided"


def test_a_rare_state_that_a_plane_lacks_by_chance_is_no_seam():
    values = domains((64, 64), states=2)
    values[8, 8] = values[40, 9] = values[24, 56] = 3
    assert judged([values], 4).judgement == "undecided"


def test_a_states_share_is_measured_by_unit_cells_on_any_lattice(seams):
    """On bcc, one sublattice is richer in the second state; that is no seam, but a lack is."""
    x, y, z = np.indices((64, 32, 32))
    is_site = (x % 2 == y % 2) & (y % 2 == z % 2)
    draws = np.random.default_rng(0).random(x.shape)
    chance = np.where(x % 2, 0.6, 0.2)

    def answer(chance):
        values = is_site * (1 + (draws < chance))
        return seams(dump_of(values, constant=2.87, layers=2), "--sector", "2", ranks=2)

    assert answer(chance)["judgement"] == "undecided"
    found = answer(np.where(x % 16 >= 14, chance / 4, chance))
    assert (found["judgement"], found["widths"]) == ("beyond", [8])
    assert (found["worst"]["state"], found["worst"]["offset"]) == (2, -1)
    assert "sites of value 2, in layer 1 before" in found["recommendation"]


def test_sectors_that_are_too_thin_along_one_axis_are_never_called_safe(seams):
    dump = dump_of(domains((200, 200, 4), size=0.5))
    answer = seams(dump, ranks="5x5x1")
    assert answer["largest_possible"] < 0.1 and answer["judgement"] == "undecided"
    assert "too thin to be judged along z" in answer["recommendation"]
    assert seams(dump, "--sector", "4", ranks=25)["judgement"] == "within"


def test_the_cuts_that_halve_a_subdomain_do_not_vouch_for_its_sides():
    """Neighbours are no more alike than far sites, so nothing shows the box to be periodic."""
    values = np.random.default_rng(0).integers(1, 3, (96, 96, 96))
    values[0] = values[-1]  # a seam on one rank's side
    verdict = judged([values], 1)
    assert verdict.largest_possible < 0.1 and verdict.judgement == "undecided"


ROWS, EARLIER = np.random.default_rng(0).permutation(SMALL.size), dump_of(SMALL[::-1], 0)
FORMS = {
    "gzipped": {"run.dump.gz": dump_of(SMALL)},
    "in any order": dump_of(SMALL, rows=ROWS),
    "by ids": dump_of(SMALL, columns="id type", rows=ROWS),
    "other columns": dump_of(SMALL, columns="d1 y x i2"),
    "other values": dump_of(SMALL + 1000),
    "after other frames": EARLIER + dump_of(SMALL),
    "with blank lines": (EARLIER + dump_of(SMALL)).replace("\n7 ", "\n\n# note\n7 "),
    "from Windows": "\ufeff" + (EARLIER + dump_of(SMALL)).replace("\n", "\r\n"),
    "before a frame that is cut": dump_of(SMALL) + dump_of(SMALL[::-1], 2)[:-200],
    "a file for each frame": {"a.1.dump": dump_of(SMALL), "a.0.dump": EARLIER},
    "and a copy": {"run.dump": dump_of(SMALL), "copy.gz": dump_of(SMALL)},
    "in pieces": {
        f"a.{rank}.{step}": dump_of(values, step, rows=ROWS[rank::2])
        for rank in (0, 1)
        for step, values in enumerate((SMALL[::-1], SMALL))
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_a_dump_gives_the_same(seams, form):
    assert seams(FORMS[form], ranks=2) == seams({"plain": dump_of(SMALL)}, ranks=2)


def test_an_earlier_frame_is_read_if_asked_for_and_runs_are_pooled(seams):
    one = seams(dump_of(SMALL))
    assert seams(dump_of(SMALL) + dump_of(SMALL[::-1], 2), "--time", "12") == one
    runs = seams({f"run{n}": dump_of(domains(SMALL.shape, n)) for n in range(16)})
    assert runs["runs"] == 16
    assert runs["ci_high"] - runs["excess"] < (one["ci_high"] - one["excess"]) / 3


PIECES = {f"a.{n}": dump_of(SMALL, rows=slice(n * 192, (n + 1) * 192)) for n in range(4)}
WITH_A_HOLE = np.where(np.indices(SMALL.shape).sum(axis=0) < 9, 0, SMALL)


@pytest.mark.parametrize(
    ("files", "ranks", "flags", "cause"),
    [
        ("Time Energy\n0 1\n", 1, "", "is no text dump"),
        (dump_of(SMALL)[:-50], 1, "", "holds no whole frame"),
        (EARLIER, 1, "", "ends at time 0"),
        (dump_of(SMALL), "many", "", "no grid such as 8x8x8"),
        (dump_of(SMALL), "2x2x2", "", "that the sectors do not halve"),
        (dump_of(SMALL), "2x2", "--sector 2", "that the sectors do not halve"),
        (dump_of(SMALL), 64, "", "under 4 unit cells wide"),
        (PIECES, 2, "", "has 4 pieces"),
        ({"a.0": PIECES["a.0"]}, 4, "", "do not fill the box"),
        ({name: PIECES[name] for name in ("a.0", "a.1", "a.3")}, 4, "", "do not fill the box"),
        (dump_of(WITH_A_HOLE), 1, "", "do not fill the box"),
        (dump_of(SMALL, rows=[*range(767), 0]), 1, "", "the same coordinates"),
        (dump_of(SMALL, constant=2, columns="id type"), 1, "", "needs the columns `x y z`"),
        (dump_of(SMALL, columns="type d1 x y"), 1, "--column d1", "line 11: `d1` holds 0.142857"),
        (dump_of(SMALL), 1, "--column i3", "there is no column 'i3'"),
        (dump_of(SMALL * 0 + 1), 1, "", "nothing can show a seam"),
        ({"a1": dump_of(SMALL), "b1": dump_of(SMALL.T)}, 1, "", "its lattice is not that"),
        ({"a": dump_of(SMALL), "b": dump_of(SMALL).replace("1 10", "1 90", 1)}, 1, "", "its time"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_cannot_be_judged_is_refused_with_its_cause(seams, files, ranks, flags, cause):
    assert cause in seams(files, *flags.split(), ranks=ranks)


@pytest.mark.parametrize("shape", [(400,), (32, 32), (16, 16, 16)])
def test_the_answer_has_four_lines_and_a_figure(tmp_path, monkeypatch, capsys, shape):
    monkeypatch.chdir(tmp_path)
    Path("$a$ b.dump").write_text(dump_of(domains((*shape, 1)[: max(len(shape), 2)], states=3)))
    assert main(["seams", "$a$ b.dump", "--ranks", "2"]) == 0
    lines, figure = capsys.readouterr().out.split("\n\n")
    assert len(lines.splitlines()) == 4
    assert Path(figure.strip().removeprefix("The figure is ")).stat().st_size > 10_000
