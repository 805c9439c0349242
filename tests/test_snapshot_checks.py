"""`analyze` holds what real SPPARKS files state to the study, and claims no more than they show."""

import re

import numpy as np
import pytest
from snapshot_support import SPPARKS, analyzed, dump_text, ising, row, text_of, write
from support import lattice

from kmc_epr import KmcEprError

KAWASAKI, SQUARE = {"kind": "kawasaki", "temperature": 3}, (8, 8)
POTTS = {"kind": "potts", "states": 5, "temperature": 0.8}
SWEPT_POTTS = {"kind": "potts", "states": 60, "temperature": 1, "moves": "any"}
EXCLUSION = {"kind": "exclusion", "hop_rate": 1}
RUNS = {
    "ising": (ising(4), SQUARE),
    "sq8n": (ising(4), lattice("sq/8n", [8, 8])),
    "potts": (POTTS, SQUARE),
    "potts_cold": (POTTS | {"temperature": 0}, lattice("tri", [6, 4], [False, True])),
    "potts_sweep": (SWEPT_POTTS, SQUARE),
    "exclusion": (EXCLUSION | {"density": 0.5}, SQUARE),
    "kawasaki": (KAWASAKI, lattice("bcc", [4, 4, 4])),
    "ranks_kawasaki": (KAWASAKI, (12, 12)),
    "ranks_sweep": (KAWASAKI, (12, 12)),
    "ranks_open": (ising(4), lattice("sq/4n", [12, 12], [False, True])),
}


def of_run(folder, name, model=None, shape=None, *flags, **options):
    files = [SPPARKS / f"{name}.dump.gz"]
    return analyzed(
        folder, model or RUNS[name][0], shape or RUNS[name][1], files, *flags, **options
    )


def said(answer, key):
    return "\n".join(answer[key])


@pytest.mark.parametrize("name", RUNS)
def test_a_true_file_confirms_its_study(tmp_path, name):
    answer = of_run(tmp_path, name)
    confirmed = said(answer, "confirmed")
    assert "the neighbours" in confirmed
    assert "the boundaries" in confirmed
    assert ("the rates" in confirmed) == ("sweep" not in name)
    assert ("the rates" in said(answer, "unchecked")) == ("sweep" in name)
    assert ("edges of 2x2 ranks" in said(answer, "warnings")) == name.startswith("ranks")


@pytest.mark.parametrize(
    ("name", "model", "shape", "message"),
    [
        ("ising", ising(2), None, "`propensity` contradicts .* raise run.burn_in"),
        ("ising", "adsorption", None, "`propensity` contradicts the model"),
        ("ising", None, lattice("sq/4n", [8, 8], False), "`energy` .* lattice.periodic"),
        ("sq8n", None, SQUARE, "`energy` .* lattice.kind"),
        ("potts", POTTS | {"moves": "any"}, None, "`propensity` contradicts"),
        ("potts_sweep", SWEPT_POTTS | {"moves": "neighbour"}, None, "lost state never returns"),
        ("exclusion", "kawasaki", None, "`energy` .* model.kind"),
        ("exclusion", "exclusion", None, "`propensity` contradicts"),
        ("exclusion", EXCLUSION | {"density": 0.2}, None, "model.density is 0.2"),
        ("exclusion", EXCLUSION | {"particles": 20}, None, "model.particles is 20"),
        ("ranks_kawasaki", KAWASAKI | {"temperature": 2.9}, None, "`propensity` contradicts"),
        ("ranks_open", None, (12, 12), "`energy` contradicts"),
        ("ranks_sweep", None, lattice("sq/8n", [12, 12]), "`energy` contradicts"),
    ],
    ids=range(13),
)
def test_another_study_is_refused(tmp_path, name, model, shape, message):
    with pytest.raises(KmcEprError, match=rf"(?s){name}.dump.gz, line \d+: .*{message}.*--force"):
        of_run(tmp_path, name, model, shape)


def test_force_goes_on_and_keeps_the_contradiction_in_sight(tmp_path, caplog):
    energies = np.loadtxt(text_of("ising").splitlines()[9:73])[:, 5]
    message = f"`propensity` contradicts the model at {(energies < 2).sum()} of 64 sites"
    answer = of_run(tmp_path, "ising", ising(2), None, "--force")
    assert row(answer)["value"] > 0
    assert message in said(answer, "contradictions")
    assert message in caplog.text
    assert "the rates" not in said(answer, "confirmed")
    assert message in of_run(tmp_path, "ising", ising(2), None, "--force", as_json=False)


def test_a_study_of_several_models_is_refused(tmp_path):
    with pytest.raises(KmcEprError, match=r"model\.temperature: snapshots come from one value"):
        of_run(tmp_path, "ising", ising([2, 4]))


def test_energy_is_not_held_against_a_model_that_has_none(tmp_path):
    files = write(tmp_path, {"a": text_of("ising").replace("propensity", "d1")})
    answer = analyzed(tmp_path, "adsorption", SQUARE, files)
    assert "`energy`: it has no fixed meaning" in said(answer, "unchecked")
    assert "neighbours" not in said(answer, "confirmed")


def test_the_rates_may_differ_in_a_stated_burn_in(tmp_path):
    still = np.zeros((2, *SQUARE))
    text = dump_text(still, propensity=np.exp(-1)) + dump_text(still, 2, propensity=np.exp(-2))
    files = write(tmp_path, {"a": text})
    with pytest.raises(KmcEprError, match=r"at time 0 .* raise run.burn_in"):
        analyzed(tmp_path, ising(2), SQUARE, files)
    assert analyzed(tmp_path, ising(2), SQUARE, files, burn_in=2)["frames_used"] == 2


def test_frames_confirm_only_what_they_can_tell_apart(tmp_path):
    frame = np.zeros(SQUARE)
    files = write(tmp_path, {"a": dump_text([frame], energy=0, propensity=np.exp(-2))})
    assert analyzed(tmp_path, ising(2), SQUARE, files)["confirmed"] == []

    frame[3, 3], energy = 1, np.zeros(SQUARE)  # far from every side
    energy[2:5, 3] = energy[3, 2:5] = 1
    energy[3, 3] = 4
    files = write(tmp_path, {"a": dump_text([frame], energy=energy.ravel())})
    answer = analyzed(tmp_path, ising(2), SQUARE, files)
    assert answer["confirmed"] == ["the neighbours, by `energy`"]
    assert "the boundaries: the columns agree, but" in said(answer, "unchecked")


def test_a_bare_file_is_told_which_columns_would_confirm_it(tmp_path):
    files = write(tmp_path, {"a": dump_text([np.eye(8)])})
    printed = analyzed(tmp_path, ising(2), SQUARE, files, as_json=False)
    assert "Confirmed" not in printed
    for columns in ("x y z", "energy", "propensity"):
        assert re.search(f"that takes the columns? `{columns}`", printed)
    mixed = analyzed(tmp_path, ising(4), SQUARE, [*files, SPPARKS / "ising.dump.gz"])
    assert "the rates, by `propensity`, in 1 of 2 files" in mixed["confirmed"]


def test_the_value_column_is_named_or_asked_for(tmp_path):
    text = dump_text([np.zeros(SQUARE)], i2=np.eye(8).ravel() + 1).replace("type", "i1")
    files = write(tmp_path, {"a": text, "b": dump_text([np.eye(8)]).replace("type", "i1")})
    with pytest.raises(KmcEprError, match="`i1` or `i2`; choose one with --column"):
        analyzed(tmp_path, "ising", SQUARE, files[:1])
    with pytest.raises(KmcEprError, match="no column 'i3'; use one of: i1, i2"):
        analyzed(tmp_path, "ising", SQUARE, files[:1], "--column", "i3")
    chosen = analyzed(tmp_path, "ising", SQUARE, files[:1], "--column", "i2")
    sole = analyzed(tmp_path, "ising", SQUARE, files[1:])
    assert (chosen["columns"], sole["columns"]) == (["i2"], ["i1"])
    assert chosen["rows"] == sole["rows"]


def filled(particles, count=3):
    sites = np.tile(np.arange(64) < particles, (count, 1))
    return np.random.default_rng(particles).permuted(sites, axis=1).reshape(count, *SQUARE)


def test_particles_are_conserved_within_a_run_and_scatter_between_runs(tmp_path):
    def of(**texts):
        return analyzed(tmp_path, "exclusion", SQUARE, write(tmp_path, texts))

    with pytest.raises(KmcEprError, match=r"a, line 220: .* has 31, and the first .* has 32"):
        of(a=dump_text([*filled(32), *filled(31)]))
    with pytest.raises(KmcEprError, match=r"b, line 1 has 5, and .*a, line 1 has 40"):
        of(a=dump_text(filled(40)), b=dump_text(filled(5)))
    answer = of(a=dump_text(filled(32)), b=dump_text(filled(29)))
    assert "as random starts may" in said(answer, "warnings")
    assert "what the model conserves" in said(answer, "confirmed")


def test_counts_that_never_change_cast_doubt_on_a_model_that_changes_them(tmp_path):
    files = write(tmp_path, {"a": dump_text(filled(32, 30))})
    assert "does not conserve" in said(analyzed(tmp_path, "ising", SQUARE, files), "warnings")
