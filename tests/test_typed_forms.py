"""Values as researchers type them: read where one meaning is plain, else refused with each."""

import re

import pytest
from support import lattice, plan, study

from kmc_epr import KmcEprError
from kmc_epr.study.loading import load_study


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "study.yaml").write_text(text, encoding="utf-8")
        return tmp_path / "study.yaml"

    return write


def with_setting(key, typed, kind="kawasaki"):
    sections = {"model": {"kind": kind}, "lattice": {"shape": "16x16"}, "sweep": {"dt": 0.1}}
    section, name = key.split(".")
    sections.setdefault(section, {})[name] = typed
    return "".join(
        f"{title}:\n" + "".join(f"  {name}: {value}\n" for name, value in keys.items())
        for title, keys in sections.items()
    )


@pytest.fixture
def read(written):
    def value_of(key, typed):
        section, name = key.split(".")
        return getattr(getattr(load_study(written(with_setting(key, typed))).study, section), name)

    return value_of


def points(source):
    return [planned.point for planned in plan(source).points]


@pytest.mark.parametrize(
    ("key", "typed", "value"),
    [
        ("sweep.dt", "1/3", [1 / 3]),
        ("sweep.dt", "[1 / 8, 10^-3, 5x10^-3, 2**-2, 1d-2]", [0.125, 1e-3, 5e-3, 0.25, 0.01]),
        ("sweep.dt", "[1/2,1/4]", [0.5, 0.25]),
        ("sweep.dt", "0.1, 0.5", [0.1, 0.5]),
        ("sweep.dt", "0.1,0.5;1", [0.1, 0.5, 1]),
        ("model.h", "[-1/2, −2^2]", [-0.5, -4]),
        ("model.density", "25%, 1/2", [0.25, 0.5]),
        ("run.time", "10 000", 1e4),
        ("run.time", "10.000", 10),
        ("run.start", "full, empty", ["full", "empty"]),
        ("run.start", "full, final.npy", ["full, final.npy"]),
        ("run.chains", "1e3", 1000),
        ("run.chains", "010", 10),
        ("report.observable", "[no, on]", ["no", "on"]),
        ("model.temperature", "[100,200,300]", [100, 200, 300]),
        ("sweep.dt", "&steps [0.1, # not 0,01\n    0.5]", [0.1, 0.5]),
        ("lattice.shape", "[128,128]", [(128, 128)]),
        ("lattice.shape", "[[16,16],[32,32]]", [(16, 16), (32, 32)]),
        ("sweep.seed", "10 000", [10000]),
        ("sweep.seed", "10", [10]),
        ("sweep.seed", "1-10", list(range(1, 11))),
        ("sweep.seed", "[1..3, 7, 9 - 10, 2]", [1, 2, 3, 7, 9, 10]),
        ("sweep.seed", "1-3,7", [1, 2, 3, 7]),
        ("sweep.seed", "1,2", [1, 2]),
        ("sweep.seed", "[99,100]", [99, 100]),
        ("sweep.scheme", "Lie, strang", ["lie", "strang"]),
        ("sweep.scheme", "random lie", ["random_lie"]),
        ("sweep.width", "4, 8", [(4,), (8,)]),
        ("sweep.width", "4 x 8", [(4, 8)]),
        ("lattice.shape", "16x16, 32*32", [(16, 16), (32, 32)]),
        ("lattice.periodic", "true, off", [True, False]),
    ],
)
def test_a_plain_form_is_read(read, key, typed, value):
    assert read(key, typed) == value


@pytest.mark.parametrize(
    ("key", "typed", "readings"),
    [
        ("run.time", "10,000", [1e4, 10]),
        ("run.time", "1.000,50", [1000.5]),
        ("run.chains", "1,000", [1000]),
        ("sweep.dt", "0,001", [[0.001]]),
        ("sweep.dt", "1,500", [[1500], [1.5], [1, 500]]),
        ("sweep.dt", "2,5x10^-3", [[0.0025], [2, 0.005]]),
        ("sweep.dt", "1/1,000", [[0.001], [1]]),
        ("sweep.dt", "[1,000.5]", [[1000.5]]),
        ("model.temperature", "[2,5]", [[2.5], [2, 5]]),
        ("sweep.seed", "[1,000]", [[1000]]),
        ("sweep.seed", "[1,024]", [[1024]]),
        ("sweep.seed", "10 100", [[10100], [10, 100]]),
        ("lattice.shape", "16,384", [[(16384,)], [(16, 384)]]),
    ],
)
def test_following_each_hint_gives_its_reading(read, key, typed, readings):
    with pytest.raises(KmcEprError) as refusal:
        read(key, typed)
    hints = re.findall(r"(?:write|, or) (.*?) if you meant", str(refusal.value))
    assert [read(key, hint) for hint in hints] == readings


@pytest.mark.parametrize(
    ("key", "typed", "message"),
    [
        ("sweep.dt", "1/0", "not a finite number"),
        ("sweep.dt", "999^999", "not a finite number"),
        ("sweep.dt", "1 1/2", "must be a valid number"),
        ("run.burn_in", "10%", "must be a valid number"),
        ("run.time", "10, 20", "a single value"),
        ("sweep.cells", "4/2", "must be a valid integer$"),
        ("sweep.seed", "1:10", "first-last"),
        ("sweep.seed", "10-1", "runs backwards"),
        ("run.time", "1:30", "must be a valid number"),
        ("run.time", "1,000,000", "write 1000000 if"),
        ("run.chains", "1.500", "must be a valid integer"),
        ("sweep.dt", "[0.1 0.5]", "must be a valid number"),
        ("sweep.dt", "0,1 0,5", "sweep.dt: "),
        ("sweep.dt", "[0,001,0,01]", "decimals with a point"),
        ("model.temperature", "[1,5,2,5]", "decimals with a point"),
        ("model.temperature", "[1,5, 3]", "write 1.5 if"),
        ("model.temperature", "\n  - 1,5\n  - 3", "write 1.5 if"),
        ("lattice.shape", "[1,024, 1,024]", "write 1024 if"),
        ("lattice.shape", "[[100 100]]", r"\[100, 100\] if"),
        ("sweep.seed", "[1-1,000]", "write 1-1000 if"),
        ("sweep.seed", "1-99999999999999999999", "past the limit"),
        ("lattice.shape", "[16, 32, 64, 128]", r"a sweep of sizes is written \[16x16, 32x32\]"),
        ("lattice.width", "16", r"(?s)splitting's cells.* shape +The unit cells along each axis"),
        ("model.beta", "2", "which has temperature.*; beta is 1/temperature"),
        ("sweep.temp", "2", "parameters go under 'model'"),
        ("sweep.seeds", "10", "10 is one seed, and 1-10 is ten"),
        ("sweep.tstop", "1", "dt +The splitting's time step, which is SPPARKS's tstop"),
        ("run.steps", "1000", "time +The simulated time of each chain, steps × dt"),
        ("run.regime", "nonstationary", "use one of: stationary, transient"),
        ("report.script", "{rank: 4}", "report.script.rank: .*did you mean 'ranks'"),
        ("run.start", "full.npy", "no file .*; use one of"),
    ],
)
def test_a_refusal_points_to_no_wrong_value(written, key, typed, message):
    with pytest.raises(KmcEprError, match=message):
        plan(written(with_setting(key, typed)))


def test_a_huge_python_range_of_seeds_is_not_listed():
    with pytest.raises(KmcEprError, match="past the limit"):
        plan(study(seed=range(10**18)))


def test_a_parameters_list_without_brackets_is_an_axis(written):
    assert plan(written(with_setting("model.temperature", "2, 3"))).axes["temperature"] == [2, 3]


def test_a_comma_within_braces_cuts_no_number_short(written):
    text = "model: {kind: spparks, script: in, program: spk, variables: {T: 1,5}}\nsweep: {dt: 1}"
    with pytest.raises(KmcEprError, match="line 1: T: '1,5' is unclear"):
        load_study(written(text))
    text = "model: {kind: ising}\nlattice: {shape: [8]}\nsweep: {dt: 0.1, 0.5, 1, seed: 1-2, 7}\n"
    sweep = load_study(written(text)).study.sweep
    assert (sweep.dt, sweep.seed) == ([0.1, 0.5, 1], [1, 2, 7])
    with pytest.raises(KmcEprError, match="10000 if you meant thousands"):
        load_study(written(text + "run: {time: 10,000}"))


def test_merge_keys_have_yamls_precedence(written):
    text = """
        short: &short {time: 5, chains: 2}
        long: &long {<<: {threads: 2}, time: 50, chains: 3, sample_every: 1}
        model: {temperature: 3, <<: {kind: ising, temperature: 1}}
        lattice: {shape: 8}
        sweep: {dt: 0.1}
        run: {<<: [*short, *long], chains: 4}
    """
    read = load_study(written(text)).study
    assert (read.model.kind, read.model.temperature) == ("ising", [3])
    assert (read.run.time, read.run.chains, read.run.sample_every, read.run.threads) == (5, 4, 1, 2)


@pytest.mark.parametrize(
    ("padded", "padded_sweep", "plain", "plain_sweep"),
    [
        ([16, 16, 1], {}, [16, 16], {}),
        ([1, 16, 8], {"cells": "1x4x2"}, [16, 8], {"cells": "4x2"}),
        ([16, 8, 1], {"width": ["8x4x1", "8x4"]}, [16, 8], {"width": "8x4"}),
        ([[16, 1, 1], [16]], {}, [16], {}),
        (lattice("cubic", [8, 8, 1]), {}, [8, 8], {}),
        (lattice(None, [8, 8, 1], "n p p"), {}, lattice(None, [8, 8], "n p"), {}),
        (lattice(None, [8, 8, 1], "n p"), {}, lattice(None, [8, 8], "n p"), {}),
        (lattice("tri", [8, 8, 1], "p n n"), {}, lattice("tri", [8, 8], "p n"), {}),
    ],
)
def test_a_side_of_one_is_left_out(padded, padded_sweep, plain, plain_sweep):
    assert points(study("ising", padded, decomposition="sectors", **padded_sweep)) == points(
        study("ising", plain, decomposition="sectors", **plain_sweep)
    )


@pytest.mark.parametrize(("kind", "periodic"), [(None, "p p n"), (None, False), ("bcc", True)])
def test_a_side_of_one_stays_where_it_makes_a_lattice(kind, periodic):
    planned = plan(study("ising", lattice(kind, [8, 8, 1], periodic)))
    assert planned.points[0].point.lattice.shape == (8, 8, 1)
