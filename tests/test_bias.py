"""The serial process, the bias, transient runs and SPPARKS's rule for the step."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import (
    REACTION,
    custom_model,
    job_of,
    lattice,
    plan,
    run_until_the_disk_is_full,
    study,
    summarise,
    write_results,
)

import kmc_epr
from kmc_epr import KmcEprError
from kmc_epr.methods.exact.matrices import dense, exponential
from kmc_epr.methods.exact.solver import state_values
from kmc_epr.methods.exact.state_space import reachable_space
from kmc_epr.models.tabled import TabledRates
from kmc_epr.run import chains
from kmc_epr.run.chains import run_chains
from kmc_epr.run.store import staging_path
from kmc_epr.simulator.thinning import Thinning
from kmc_epr.summary.tables import estimates_table

HOPS = {"kind": "kawasaki", "particles": 3, "temperature": 8}
POTTS = {"kind": "potts", "states": 3, "temperature": 1}


@pytest.fixture(params=["thinning", "rejection_free"])
def engine(request, monkeypatch):
    monkeypatch.setattr(TabledRates, "engine_costs", lambda *_: {request.param: 1e-9})


def table_of(settings, folder):
    return estimates_table(summarise(settings, folder))


def agrees(rows, truth, widest):
    """Whether each interval is at most so wide each way, and holds the truth when doubled."""
    half_width = rows["ci_high"] - rows["value"]
    return np.all(abs(rows["value"] - truth) < 2 * half_width) and np.all(half_width < widest)


def sampled_and_exact(table):
    """Returns the rows of the observables and biases that vary, and their exact values."""
    exact = table[table["method"] == "exact"].set_index(["scheme", "quantity"])["value"]
    sampled = table.query("method in ['simulation', 'bias'] and ci_high > value")
    sampled = sampled[sampled["quantity"] != "growth_exponent"]  # a fit, which is not solved
    names = np.where(sampled["method"] == "bias", "bias_", "") + sampled["quantity"]
    return sampled, exact[list(zip(sampled["scheme"], names, strict=True))].to_numpy()


def rer_of(table, method):
    return table[(table["method"] == method) & (table["quantity"] == "rer")].iloc[0]


SYSTEMS = {"hops": (HOPS, lattice("line/2n", [8], False)), "reaction": (REACTION, [4])}
RUNS = {
    "stationary": {"time": 16_000, "sample_every": 4},
    "transient": {"regime": "transient", "time": 2.5, "chains": 800, "sample_every": 1},
}


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("regime", RUNS)
@pytest.mark.verify
def test_observables_and_their_biases_are_the_exact_ones(tmp_path, engine, system, regime):
    run, schemes = RUNS[regime] | {"start": "random"}, ["lie", "random_lie", "serial"]
    settings = study(*SYSTEMS[system], ["bias", "exact"], run, cells=2, scheme=schemes, dt=2)
    sampled, exact = sampled_and_exact(table_of(settings, tmp_path))
    assert len(sampled) > 30 and agrees(sampled, exact, widest=0.08)
    is_bias = sampled["method"] == "bias"
    assert not agrees(sampled[is_bias], 0, widest=np.inf), "some bias is plain to see"


@pytest.mark.parametrize("start", ["random", "independent"])
def test_grain_growth_and_its_rer_are_the_exact_ones(tmp_path, start):
    run = {"regime": "transient", "time": 2, "chains": 600, "sample_every": 1, "start": start}
    run |= {"start_shares": [0.2, 0.8]} if start == "independent" else {}
    settings = study(POTTS, [6], ["bias", "exact", "boxes"], run, cells=2, dt=0.5, scheme="lie")
    table = table_of(settings, tmp_path)
    assert agrees(*sampled_and_exact(table), widest=0.25)
    exact = rer_of(table, "exact")["value"]
    assert agrees(rer_of(table, "boxes"), exact, widest=0.4 * exact)


def test_the_leading_term_is_averaged_over_a_run_that_falls_steeply(tmp_path):
    run = {"regime": "transient", "time": 20, "chains": 400, "sample_every": 10, "start": "empty"}
    model = custom_model(
        tmp_path,
        'model = Model(["empty", "full"])\n'
        'model.move("empty", "full")(lambda s, p: 1 + 2 * s.count("full"))',
    )
    table = table_of(study(model, [6], ["expansion", "exact"], run, cells=2, dt=0.004), tmp_path)
    assert not {"epr", "E", "D", "W", "tv"} & set(table["quantity"])
    exact = rer_of(table, "exact")["value"]
    assert agrees(rer_of(table, "expansion"), exact, widest=0.15 * exact)


@pytest.mark.verify
def test_no_bias_is_claimed_just_where_the_theory_proves_it(tmp_path):
    model = HOPS | {"hop_owner": ["origin", "bond"]}
    settings = study(model, [8], ["bias"], {"time": 4000}, cells=2, dt=[0.5, 2], seed=[1, 2])
    serial_jobs = [job for job in plan(settings).first_stage.jobs if job.point.is_serial]
    assert len(serial_jobs) == 2, "one reference serves every set-up"
    table = table_of(settings, tmp_path).query("method == 'bias' and quantity != 'coverage'")
    assert (table["status"] == np.where(table["hop_owner"] == "bond", "zero", "finite")).all()
    proved = table[table["status"] == "zero"]
    assert len(proved) and agrees(proved, 0, widest=0.04)
    for other in (
        study(
            "ising",
            [8],
            ["bias"],
            {"regime": "transient", "time": 2, "chains": 20, "start": "random"},
        ),
        study("ising", [8], ["bias"], dt=None, nstop=1),
    ):
        assert "zero" not in set(table_of(other, tmp_path)["status"])


def test_a_clear_bias_overrules_a_balance_that_the_patches_wrongly_passed(tmp_path, monkeypatch):
    monkeypatch.setattr("kmc_epr.models.tabled.find_violation", lambda *_: None)
    settings = study(
        REACTION | {"hop_owner": "bond"}, [8], ["bias"], {"time": 20_000}, cells=4, dt=2
    )
    table = table_of(settings, tmp_path)
    assert "zero" not in set(table["status"]) and not table["keeps_stationary_law"].any()


def test_what_never_varies_has_no_known_bias(tmp_path):
    frozen = study(
        {"kind": "ising", "temperature": 0}, [8], ["bias"], {"regime": "transient", "chains": 9}
    )
    assert set(table_of(frozen, tmp_path).query("method == 'bias'")["status"]) == {"unobserved"}


def test_the_reference_is_read_at_each_set_ups_own_end_and_cells(tmp_path):
    run = {"regime": "transient", "time": 1, "chains": 250, "start": "empty"}
    model = {"kind": "adsorption", "J0": 0, "c2": 0}
    summary = write_results(
        study(model, lattice("line/2n", [12], False), ["bias"], run, width=[2, 6], dt=[0.3, 0.7]),
        tmp_path,
    )
    serial = estimates_table(summary).query("method == 'serial'").set_index("quantity")
    filled = 1 - np.exp(-serial["run.end"]["coverage"])
    assert serial["run.end"]["coverage"].tolist() == pytest.approx([1.2, 1.4] * 2)
    # A site at an open side has one neighbour, and is one of the even cells' edges.
    unlike = 2 * filled * (1 - filled) * np.where(serial["width"]["coverage"] == 6, 3 / 2, 11 / 6)
    for name, truth in (("coverage", filled), ("unlike_neighbours_even_edge", unlike)):
        assert agrees(serial.loc[name], truth.to_numpy(), widest=0.07)
    course = pd.read_csv(tmp_path / "course.csv").query(
        "quantity == 'coverage' and dt == 0.7 and width == 2"
    )
    assert course.groupby("part")["time"].agg(list).to_dict() == dict.fromkeys(
        ["bias", "serial", "split"], pytest.approx([0, 0.7, 1.4])
    )
    assert len(
        pd.read_csv(tmp_path / "bias_profile.csv").query("part == 'bias' and dt == 0.7")
    ) == 2 * (4 + 12)


def test_a_transients_bias_is_that_of_pairs_which_share_their_start(tmp_path):
    run = {"regime": "transient", "time": 0.2, "chains": 64, "start": "random"}
    model = {"kind": "kawasaki", "density": 0.3}
    settings = study(model, [16, 16], ["bias"], run, cells=2, dt=0.05, seed=[1, 2])
    course = summarise(settings, tmp_path)["course.value"].squeeze()
    split, serial, bias = course.sel({"course.observable": "unlike_neighbours"}).to_numpy()
    assert split[0, 0] == serial[0, 0] and bias[0, 0] == 0
    unpaired = np.hypot(split[2] - split[0], serial[2] - serial[0])
    assert 0 < bias[2, 1] - bias[0, 1] < 0.7 * unpaired[1]


def test_the_serial_process_needs_no_step_and_has_no_error(tmp_path):
    settings = study(
        "ising", [32, 32], run={"time": 2000, "start": "random"}, scheme="serial", dt=None
    )
    table = table_of(settings, tmp_path).set_index("quantity")
    assert table.loc[["rer", "epr"], "status"].tolist() == ["zero", "zero"]
    assert agrees(table.loc["unlike_neighbours"], 1.4427, widest=0.01)


def test_simulate_gives_the_biases_and_the_rate_of_each_move():
    trace = kmc_epr.simulate(
        study(REACTION, [16], ["bias"], {"time": 50, "sample_every": 1}, dt=0.5)
    )
    total = sum(trace[f"rate_{name}"].sum().item() for name in ("adsorb", "desorb", "hop", "react"))
    assert total * 16 == pytest.approx(trace.attrs["events"])
    np.testing.assert_allclose(
        trace["rate_adsorb"], trace["rate_adsorb_empty_to_A"] + trace["rate_adsorb_empty_to_B"]
    )
    assert trace["bias_rate_react_low"] < trace["bias_rate_react"] < trace["bias_rate_react_high"]


def plain_adaptive_runs(job, end, count):
    """SPPARKS's rule on whole matrices, for one cell of each colour: the energies and steps."""
    system, random = job.point.system(), np.random.default_rng(5)
    space = reachable_space(system, job.starts[0].states(job.point).reshape(1, -1))
    # A hop's origin is the one site that it empties.
    means = np.zeros((2, len(space.states)))
    for colour, state in np.ndindex(means.shape):
        row = space.rates[colour][[state]].tocoo()
        origins = (space.states[state] > space.states[row.col]).argmax(axis=1)
        means[colour, state] = row.sum() / max(len(set(origins)), 1)
    energies, found = state_values(system, space.states)["unlike_neighbours"], []
    rows = {}
    for _ in range(count):
        state, time, steps, largest = 0, 0.0, 0.0, means[:, 0].max()
        while time < end:
            length = min(system.nstop / largest, end - time)
            steps, time, largest = steps + length * largest / system.nstop, time + length, 0
            for colour in (0, 1):
                largest = max(largest, means[colour, state])
                if (key := (colour, round(length, 9))) not in rows:
                    rows[key] = dense(exponential(space.rates[colour], length))
                state = random.choice(len(energies), p=rows[key][state])
        found.append((energies[state], steps))
    return np.array(found)


@pytest.mark.verify
def test_the_step_follows_spparkss_rule(tmp_path, engine):
    np.save(start := tmp_path / "start.npy", [1, 0, 1, 0, 0, 1])
    run = {
        "regime": "transient",
        "time": 3,
        "sample_every": 1.3,
        "chains": 1000,
        "start": str(start),
    }
    settings = study(
        {"kind": "exclusion", "hop_rate": 1}, [6], (), run, cells=2, dt=None, nstop=1.5
    )
    trace, job = kmc_epr.simulate(settings), job_of(settings)
    assert trace["time"].values.tolist() == [0, 1.3, 2.6, 3]
    assert trace["step_length"][0, 0] == 1.5 / 1.5, "the first cell has 3 hops from 2 sites"
    for time in (1.3, 3):
        found, wanted = trace.sel(time=time), plain_adaptive_runs(job, time, 1500)
        for name, column in (("unlike_neighbours", wanted[:, 0]), ("steps_taken", wanted[:, 1])):
            assert stats.ttest_ind(found[name], column, equal_var=False).pvalue > 1e-4
            assert stats.ttest_ind(found[name], column * 1.1, equal_var=False).pvalue < 1e-4


def test_the_summary_gives_the_step_that_resulted(tmp_path):
    settings = study(
        "ising",
        [64, 64],
        ["expansion", "exact"],
        {"start": "random", "time": 300},
        decomposition="sectors",
        cells=2,
        dt=None,
        nstop=[0.1, 1],
    )
    with pytest.raises(KmcEprError, match="steps of one length"):
        plan(settings)
    write_results(settings | {"methods": ["expansion"]}, tmp_path)
    table = pd.read_csv(tmp_path / "summary.csv").set_index(["quantity", "nstop"])
    assert table["dt"]["A"].tolist() == pytest.approx([0.159, 1.59], rel=0.02), (
        "SPPARKS takes 1,885 steps to time 3,000"
    )
    assert (table["value"]["rer"] / table["value"]["A"]).tolist() == pytest.approx(
        table["dt"]["A"].tolist(), rel=0.01
    )


def test_a_frozen_lattice_ends_in_one_step():
    trace = kmc_epr.simulate(
        study(POTTS, [8], (), {"start": "full", "regime": "transient"}, dt=None, nstop=1)
    )
    assert trace["steps_taken"][0, -1] == 1 and trace.attrs["events"] == 0


def test_a_lattice_that_freezes_is_not_thinned_for_the_rest_of_the_run(monkeypatch):
    durations, follow_rule = [], Thinning.follow_rule

    def timed(self, rule, before):
        counts, after = follow_rule(self, rule, before)
        durations.append(after.time - before.time)
        return counts, after

    monkeypatch.setattr(Thinning, "follow_rule", timed)
    run = {"regime": "transient", "time": 1e6, "start": "empty", "chains": 20}
    trace = kmc_epr.simulate(study({"kind": "adsorption", "c2": 0}, [2], (), run, dt=None, nstop=1))
    assert (trace["coverage"][:, -1] == 1).all() and 0 < max(durations) < 100


TIMED = {
    "whole steps": study(POTTS, [24, 24], ["bias"], {"regime": "transient", "time": 30}, dt=0.3),
    "serial": study(HOPS, [12], ["bias"], {"regime": "transient", "time": 300}, scheme="serial"),
    "nstop": study(HOPS, [12], ["bias"], {"regime": "transient", "time": 90}, dt=None, nstop=1),
    "stationary nstop": study(REACTION, [8], ["bias"], {"time": 90}, dt=None, nstop=1),
    "moves": study(
        "ising", [8], ["bias", "direct"], {"time": 300, "sample_every": 3}, width=2, dt=0.7
    ),
}


@pytest.mark.parametrize("name", TIMED)
def test_every_kind_of_chain_resumes_bit_for_bit(tmp_path, caplog, name):
    job, path = job_of(TIMED[name]), tmp_path / "job.zarr"
    run_chains(job, tmp_path / "clean.zarr", 2)
    run_until_the_disk_is_full(job, path, 2)
    with caplog.at_level("INFO"):
        run_chains(job, path, 1)
    assert "resumes from its checkpoint" in caplog.text
    xr.testing.assert_identical(
        kmc_epr.open_store(path), kmc_epr.open_store(tmp_path / "clean.zarr")
    )


def test_finished_bundles_are_kept_unless_damaged(tmp_path, monkeypatch):
    settings = study(POTTS, [8, 8], ["bias"], {"regime": "transient", "time": 2, "chains": 30})
    job, path, real, ran = job_of(settings), tmp_path / "job.zarr", chains.sample_in_memory, []

    def sample(job, threads, chains):
        ran.append(chains.start)
        if ran == [0, 4, 8, 12]:
            raise MemoryError
        return real(job, threads, chains)

    monkeypatch.setattr(chains, "sample_in_memory", sample)
    with pytest.raises(MemoryError):
        run_chains(job, path, 1)
    (staging_path(path) / "store" / "grain_size" / "1.0").write_bytes(b"rubbish")
    run_chains(job, path, 1)
    assert ran[4:] == [4, 12, 16, 20, 24, 28]
    stored, whole = (
        kmc_epr.open_store(path),
        kmc_epr.simulate(settings | {"run": settings["run"] | {"threads": 2}}),
    )
    xr.testing.assert_equal(stored, whole[list(stored)])
    assert stored.attrs["events"] == whole.attrs["events"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nstop": 1}, "either dt or nstop"),
        ({"dt": None}, "sweep.dt: this key is required"),
        ({"run": {"regime": "transient", "burn_in": 1}}, "has none"),
        ({"run": {"regime": "transient", "start": ["full", "empty"]}}, "one kind of start"),
        ({"run": {"regime": "transient"}, "methods": ["direct"]}, "regime: stationary"),
        ({"run": {"start": "independent", "start_shares": [0.5, 0.6]}}, "add up to 1"),
        ({"run": {"start_shares": [0.5, 0.5]}}, "start: independent"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(KmcEprError, match=message):
        plan(study(**change))
