"""A folder must hold independent runs of one set-up."""

import gzip
import re
import subprocess
import sys
from itertools import combinations, product

import numpy as np
import pytest
from snapshot_support import dump_at, dump_text, ising, log_text, times_of, times_under_nstop, write
from support import save, study

from kmc_epr import KmcEprError
from kmc_epr.formats.placement import Evidence
from kmc_epr.snapshots.folders import read_folder
from kmc_epr.snapshots.steps import check_lateness, check_times


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "runs").mkdir()
    return path


@pytest.fixture
def ising_study(tmp_path):
    return save(study("ising", (8, 8), cells=2), tmp_path / "study.yaml")


def read(folder, texts, study_file=None):
    write(folder, texts)
    return read_folder(folder, study_file)


def table(seed, step=1, count=8, header="time,E"):
    rows = zip(times_of(step, 1, count), np.random.default_rng(seed).random(count), strict=True)
    return f"{header}\n" + "".join(f"{time:g},{value:g}\n" for time, value in rows)


def screen_under_nstop(seed, step):
    sweeps = np.random.default_rng(seed).normal(10 / step, 1 / step, 10).round().cumsum()
    rows = "".join(f"{10 * n} {n} 0 {count:g} 0.01 {seed}\n" for n, count in enumerate(sweeps))
    head = "Setting up run ...\nTime Naccept Nreject Nsweeps CPU Energy"
    return f"{head}\n{rows}Loop time of 0.1 on 1 procs\n"


def frames(seed, count=6):
    return np.random.default_rng(seed).random((count, 8, 8)) < 0.5


def test_logs_state_their_set_up(folder, caplog):
    (folder / "log.3.gz").write_bytes(gzip.compress(log_text(3, "2 tstop 0.5").encode()))
    texts = {
        "log.10": log_text(10, "2 tstop .50", temperature=2, count=12),
        "log.2": log_text(2, "2 nstop 3 tstop 0.5"),
    }
    found = read(folder, texts)
    assert (found.sector, found.physics["number of sites"]) == ("2 tstop 0.5", ("64",))
    commands = ("app_style ising", "region box block 0 8 0 8 0 1", "temperature 2")
    assert found.physics["commands"] == commands
    assert [run.name.split("/")[-1] for run in found.runs] == ["log.2", "log.3.gz", "log.10"]
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "sector"),
    [
        (log_text(1), "yes nstop 1"),
        (log_text(1, "no"), "no"),
        (log_text(1).replace("\nsector", "\n# sector"), "no"),
        (log_text(1, echo=False), None),
        (log_text(1) + "sector no\nrun 1\n" + log_text(2, echo=False), None),
    ],
)
def test_the_sector_is_normalised(folder, text, sector):
    assert read(folder, {"log": text}).sector == sector


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        (log_text(1), log_text(2, "yes nstop 4"), "sector: .*`yes nstop 1`.*`yes nstop 4`"),
        (log_text(1), log_text(2, temperature=3), "`temperature 2`.*`temperature 3`"),
        (log_text(1), log_text(2, grid="2 by 1 by 1"), "ranks: .*`1`.*`2`"),
        (log_text(1, grid="1 by 2 by 1"), log_text(2, grid="2 by 1 by 1"), "grid of ranks"),
        (log_text(1, echo=False), log_text(2, step=0.5, echo=False), "different steps"),
        (log_text(1), table(2), "log, but .* is a table"),
        (table(1), table(2, header="time,N"), "columns: .*`E`.*`N`"),
        (table(1), table(2, step=0.3), "different steps"),
        (log_text(1), log_text(2).replace("seed 2", "seed 1"), "same run: both have the seed 1"),
        (screen_under_nstop(1, 0.1), screen_under_nstop(2, 0.2), "different steps: by `Nsweeps`"),
    ],
)
def test_two_files_at_odds_are_both_named(folder, one, other, message):
    with pytest.raises(KmcEprError, match=message) as error:
        read(folder, {"one": one, "other": other})
    assert f"{folder}/one" in str(error.value)
    assert f"{folder}/other" in str(error.value)


def test_a_gzipped_copy_is_refused(folder):
    (folder / "a.gz").write_bytes(gzip.compress(table(1).encode()))
    with pytest.raises(KmcEprError, match=r"a\.gz are the same run"):
        read(folder, {"a": table(1)})


def test_tables_may_differ_in_encoding_and_order(folder):
    (folder / "b.csv").write_text("N;time;E\r\n4;0;3,5\r\n", "utf-16")
    (folder / "c.csv").write_text("time,N,E\n0,6,5\n", "utf-8-sig")
    runs = read(folder, {"a.csv": "time,E,N\n0,1,2\n"}).runs
    assert [run.values("EN").tolist() for run in runs] == [[[1, 2]], [[3.5, 4]], [[5, 6]]]


@pytest.mark.parametrize("run", [log_text, table])
def test_what_lies_beside_the_runs_is_skipped_with_one_warning(folder, caplog, run):
    (folder / "old").mkdir()
    others = {
        "in.ising": "seed 1\napp_style ising\nrun 10\n",
        "README": log_text(1),
        "log.spparks": "SPPARKS (08 Oct 2025)\nlog run.$s\nlog run.2\n",
        "job.err": "",
        ".hidden": run(1),
    }
    assert len(read(folder, {"run.1": run(1), "run.2": run(2)} | others).runs) == 2
    (warning,) = caplog.messages
    assert warning.endswith("README, in.ising, job.err, log.spparks, old")


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({}, "is empty"),
        ({"hello": "hello\n"}, "holds no SPPARKS log, table or dump, but only hello"),
        ({"a": log_text(1), "b": log_text(2).partition("Loop")[0]}, "b: .*truncated"),
        ({"a": log_text(1), "b": log_text(2)[:60]}, "b: there is no table"),
        ({"a": log_text(1), "b": log_text(2)[:22] + "ERROR: Illegal\n"}, "b, line 2: .*failed"),
        ({"log.1": log_text(1), "log.2": ""}, "log.2 is named like log.1, but is empty"),
        ({"a.csv": table(1), "b.csv": "time,E\n"}, "b.csv: there is no table"),
        ({"a": table(1), "b": table(2) + "9"}, "b, line 10: .*truncated"),
        ({"a": dump_text(frames(0))}, "a is a dump.*--study"),
    ],
)
def test_a_damaged_run_is_never_dropped(folder, texts, message):
    with pytest.raises(KmcEprError, match=message):
        read(folder, texts)


def test_each_run_may_have_a_folder_of_its_own(folder):
    for seed in range(3):
        (folder / str(seed)).mkdir()
        write(folder / str(seed), {"out.txt": table(seed), "in.ising": "app_style ising\n"})
    assert [run.name[-9:] for run in read_folder(folder).runs] == [f"{n}/out.txt" for n in range(3)]
    (folder / "1" / "log").write_text(log_text(1))
    with pytest.raises(KmcEprError, match=r"1 holds log, out\.txt; say with --file"):
        read_folder(folder)
    assert len(read_folder(folder, file="out.txt").runs) == 3
    (folder / "3").mkdir()
    with pytest.raises(KmcEprError, match=r"3 holds no out\.txt"):
        read_folder(folder, file="out.txt")


def test_the_log_of_another_code_is_a_table(folder):
    head = "LAMMPS (2 Aug 2023)\nrun 100\nSetting up run ...\n   Step  Temp  PotEng\n"
    tail = "Loop time of 1.5 on 1 procs for 100 steps with 4000 atoms\n\n"
    tail += "Section |  min time  |  avg time  |  max time  |%varavg| %total\n" + "-" * 60 + "\n"
    tail += "".join(f"{name} | 0.2 | 0.2 | 0.2 | 0.0 | 8.1\n" for name in ("Pair", "Neigh", "Comm"))
    tail += "Other |  | 0.001 |  |  | 0.3\n\nHistogram: 1 0 0 0 0 0 0 0 0 0\n"
    (run,) = read(folder, {"log.lammps": f"{head}0 3 -6.7\n50 1.6 -4.8\n100 1.5 -4.7\n{tail}"}).runs
    assert (run.time_name, run.columns, run.end) == ("Step", ("Temp", "PotEng"), 100)


def test_times_of_too_few_digits_are_refused(folder):
    late = re.sub(r"(?m)^(\d) (?=\d+ 0)", r"10000\1 ", log_text(1))
    with pytest.raises(KmcEprError, match="6 digits, which at time 100007 cannot tell"):
        read(folder, {"log": late})


def test_a_missing_folder_is_named(folder):
    with pytest.raises(KmcEprError, match="nowhere does not exist"):
        read_folder(folder / "nowhere", None)


def test_logs_load_neither_numba_nor_a_study(folder):
    write(folder, {"log": log_text(1)})
    code = (
        "import sys, pathlib; from kmc_epr.snapshots.folders import read_folder\n"
        "read_folder(pathlib.Path(sys.argv[1]), None)\n"
        "assert not {'numba', 'pandas', 'kmc_epr.study'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, folder], check=True)


def test_dumps_are_measured_if_there_is_a_study(folder, ising_study):
    texts = {"a.dump": dump_at(frames(0), times_of(0.3, count=6)), "a.log": log_text(1)}
    texts |= {
        f"b.{n}.dump": text
        for n, frame in enumerate(dump_at(frames(1), times_of(0.3, count=6)).split("ITEM: TIM")[1:])
        if (text := "ITEM: TIM" + frame)
    }
    for seed, run in zip(range(2), read(folder, texts, ising_study).runs, strict=True):
        assert run.columns == ("coverage", "unlike_neighbours", "correlation")
        assert run.parts[0][:, 0].tolist() == [0, 1.2, 2.1, 3, 4.2, 5.1]
        assert run.parts[0][:, 1].tolist() == frames(seed).mean(axis=(1, 2)).tolist()
    assert [run.observables for run in read_folder(folder, None).runs] == [["Naccept", "Energy"]]


def test_dumps_get_the_studys_own_observables(folder):
    source = "import kmc_epr\n@kmc_epr.observable\ndef corner(states):\n return states[0, 1] / "
    observables = {"observables": {"file": "mine.py", "islands": True}}
    path = save(study(ising(4), (8, 8), cells=2) | observables, folder.parent / "study.yaml")
    texts = {"a": dump_at(frames(0), times_of(0.3, count=6))}
    (folder.parent / "mine.py").write_text(source + "1")
    (run,) = read(folder, texts, path).runs
    assert run.columns[-3:] == ("islands", "island_size", "corner")
    assert run.parts[0][:, -1].tolist() == frames(0)[:, 0, 1].tolist()
    (folder.parent / "mine.py").write_text(source + "None")
    with pytest.raises(KmcEprError, match=r"`corner` failed on .*a.*: TypeError"):
        read(folder, texts, path)


def test_each_dump_may_have_a_folder_of_its_own(folder, ising_study):
    for seed in range(3):
        (folder / str(seed)).mkdir()
        write(folder / str(seed), {"run.dump": dump_text(frames(seed)), "log": log_text(seed)})
    assert [run.length for run in read_folder(folder, ising_study).runs] == [6] * 3


def test_the_last_frames_of_many_runs_are_as_many_runs(folder, ising_study):
    texts = {f"end.{n}": dump_at(frames(n, 1), [10 + n / 100]) for n in range(4)}
    assert len(read(folder, texts, ising_study).runs) == 4


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (dump_text(frames(0, 4)), "same run"),
        (dump_at(frames(1), times_of(0.3, count=6)), "different steps"),
        (dump_text(frames(1, 1)), "b has a single frame"),
        (dump_text(frames(1))[:200], "b is truncated"),
    ],
    ids=["beginning", "step", "one frame", "cut"],
)
def test_dumps_at_odds_are_refused(folder, ising_study, other, message):
    with pytest.raises(KmcEprError, match=message):
        read(folder, {"a": dump_text(frames(0)), "b": other}, ising_study)


def test_dumps_are_held_to_the_study(folder):
    wrong = save(study(ising(4), (8, 8), cells=2), folder.parent / "study.yaml")
    text = dump_text(frames(0), energy=9)
    with pytest.raises(KmcEprError, match=r"`energy`.*\nMend .*study.yaml"):
        read(folder, {"a": text}, wrong)


def test_one_step_is_never_called_two():
    """The clock adds up its steps, so rounding can make a row late."""
    for step in (0.01, 0.1, 0.25, 0.3, 1 / 3, 0.4, 0.7, 1, 1.5, 3):
        clock = np.append(0, np.cumsum(np.full(20_000, step)))
        runs = {}
        for interval, count in product((0.1, 0.5, 1, 2, 2.5, 7), (5, 9, 25)):
            rows = np.unique(np.searchsorted(clock, np.arange(count) * interval))
            runs[f"{interval} {count}"] = np.array([float(f"{t:g}") for t in clock[rows]])
        for pair in combinations(runs, 2):
            for check in (check_times, check_lateness):
                check({name: runs[name] for name in pair}, evidence := Evidence(force=True))
                assert not evidence.contradictions, (step, pair)


@pytest.mark.parametrize("step", [0.05, 0.25, 0.3, 0.9, 1])
def test_one_nstop_is_never_called_two(step):
    for count, runs in ((5, 200), (12, 16), (100, 2), (100, 16)):
        times = {str(seed): times_under_nstop(seed, step, count) for seed in range(runs)}
        for check in (check_times, check_lateness):
            check(times, evidence := Evidence(force=True))
            assert not evidence.contradictions
