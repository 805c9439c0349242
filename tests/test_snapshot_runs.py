"""Ranks' pieces make one dump, and independent runs make separate chains."""

import gzip

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import stats
from scipy.signal import lfilter
from snapshot_support import (
    SPPARKS,
    analyzed,
    dump_at,
    dump_text,
    ising,
    log_text,
    row,
    times_of,
    times_under_nstop,
    write,
)
from support import save, study

from kmc_epr import KmcEprError
from kmc_epr.snapshots.analysis import analyse
from kmc_epr.snapshots.results import disagree, split_r_hat

SHAPE = (8, 8)
PIECES = [SPPARKS / f"piece.{rank}.dump.gz" for rank in range(3)]
SHARES = (slice(0, 24), slice(0, 0), slice(24, 64))


def frames(seed, count, share=0.5):
    return np.random.default_rng(seed).random((count, *SHAPE)) < share


def of(folder, texts, *flags):
    return analyzed(folder, "ising", SHAPE, write(folder, texts), *flags)


def lengths(answer):
    return [run["frames_read"] for run in answer["runs"]]


def test_the_pieces_that_spparks_wrote_are_one_dump(tmp_path):
    answer = analyzed(tmp_path, ising(4), (8, 14), PIECES[::-1])
    assert len(answer["runs"]) == 1
    assert answer["runs"][0]["name"].endswith("piece.%.dump.gz")
    assert "the rates, by `propensity`" in answer["confirmed"]


@pytest.mark.parametrize(("given", "missing"), [((0, 2), 1), ((0, 1), 2), ((1,), 0)])
def test_a_missing_piece_is_named(tmp_path, given, missing):
    with pytest.raises(KmcEprError, match=f"piece.{missing}.dump.gz is missing"):
        analyzed(tmp_path, ising(4), (8, 14), [PIECES[rank] for rank in given])


@pytest.mark.parametrize(
    "name", ["run{run}.{rank}", "{rank}.run{run}", "r{run}.{step}.{rank}", "r{rank}.{run}.{step}"]
)
def test_unequal_and_empty_pieces_of_two_runs_equal_the_whole_files(tmp_path, name):
    runs, texts = [frames(0, 5), frames(1, 4)], {}
    for run, history in enumerate(runs):
        for step, rank in np.ndindex(len(history), len(SHARES)):
            key = name.format(run=run, step=step, rank=rank)
            texts[key] = texts.get(key, "") + dump_text([history[step]], step, SHARES[rank])
    answer = of(tmp_path, texts)
    assert lengths(answer) == [5, 4]
    assert (
        answer["rows"] == of(tmp_path, {"a": dump_text(runs[0]), "b": dump_text(runs[1])})["rows"]
    )


def test_pieces_must_keep_in_step(tmp_path, caplog):
    low, high = (dump_text(frames(0, 3), 0, share) for share in SHARES[::2])
    assert lengths(of(tmp_path, {"r.0": low, "r.1": high[:-30]})) == [2]
    assert "cut short" in caplog.text
    with pytest.raises(KmcEprError, match=r"not pieces of one dump: they differ in the time"):
        of(tmp_path, {"r.0": low, "r.1": high.replace("TIMESTEP\n2 2", "TIMESTEP\n2 2.5")})
    with pytest.raises(KmcEprError, match=r"r.1, line 49: site value 7"):
        of(
            tmp_path,
            {"r.0": low, "r.1": high.replace("\n64 1", "\n64 7").replace("\n64 2", "\n64 7")},
        )


@pytest.mark.parametrize("name", ["run{run}.{step}.dump", "dump.{step}.{run}", "{letter}{step}"])
def test_files_of_one_frame_are_sorted_into_their_runs(tmp_path, name):
    texts = {
        name.format(run=run, letter="ab"[run], step=step): dump_text([frame], step)
        for run, count in enumerate((11, 3))
        for step, frame in enumerate(frames(run, count))
    }
    assert lengths(of(tmp_path, texts)) == [11, 3]


def test_arrays_are_sorted_by_name_and_the_ends_of_many_runs_are_pooled(tmp_path):
    for run, step in np.ndindex(2, 5):
        np.save(tmp_path / f"s{run}_{step}.npy", frames(run, 5)[step])
    assert lengths(analyzed(tmp_path, "ising", SHAPE, list(tmp_path.glob("*.npy")))) == [5, 5]
    ends = of(tmp_path, {f"end{seed}": dump_text(frames(seed, 1), 100) for seed in range(12)})
    assert lengths(ends) == [12]
    assert row(ends)["ci_high"] != "inf"


def test_a_file_whose_time_starts_again_holds_two_runs(tmp_path):
    assert lengths(of(tmp_path, {"a": dump_text(frames(0, 4)) + dump_text(frames(1, 2))})) == [4, 2]


def test_runs_of_unequal_length_lose_no_frame(tmp_path):
    long, short = frames(0, 90), frames(1, 20)
    answer = of(tmp_path, {"a": dump_text(long), "b": dump_text(short)})
    as_one = of(tmp_path, {"c": dump_text([*long, *short])})
    assert answer["frames_used"] == 110
    assert (row(answer)["flag"], answer["warnings"]) == ("", [])
    assert row(answer)["value"] == row(as_one)["value"]


def test_runs_that_disagree_are_flagged_and_both_lie_in_the_interval(tmp_path):
    # Laid end to end, the halves of these agree.
    shares = {"a": 0.5, "b": 0.2, "c": 0.2, "d": 0.5}
    texts = {name: dump_text(frames(ord(name), 30, share)) for name, share in shares.items()}
    answer = of(tmp_path, texts)
    found = row(answer)
    assert found["flag"] == "not equilibrated"
    assert found["r_hat"] > 1.1
    assert "the runs disagree" in answer["warnings"][0]
    means = [row(of(tmp_path, {name: text}))["value"] for name, text in texts.items()]
    assert found["ci_low"] < min(means) < max(means) < found["ci_high"]
    assert found["ci_high"] == pytest.approx(
        np.mean(means) + stats.t.ppf(0.975, 3) * stats.sem(means)
    )


@pytest.mark.parametrize("part", [np.s_[:], np.s_[10:30], np.s_[::3]])
def test_a_repeated_run_is_left_out_with_a_warning(tmp_path, part):
    whole = frames(0, 40)
    alone = of(tmp_path, {"a": dump_text(whole)})
    (copy := tmp_path / "b.gz").write_bytes(gzip.compress(dump_text(whole[part]).encode()))
    answer = analyzed(tmp_path, "ising", SHAPE, [tmp_path / "a", copy])
    assert answer["rows"] == alone["rows"]
    assert "b.gz repeats frames of" in answer["warnings"][0]


def test_runs_that_share_states_by_chance_are_both_kept(tmp_path):
    texts = {f"r{seed}": dump_text(frames(seed, 60, share=0.01)) for seed in range(2)}
    assert lengths(of(tmp_path, texts)) == [60, 60]


def test_r_hat_of_equal_runs_is_the_usual_one():
    draws = np.random.default_rng(0).normal([[0], [0.5], [0]], size=(3, 41))
    assert split_r_hat(list(draws)) == pytest.approx(array_stats.rhat(draws, method="split"))


def test_a_shift_that_r_hat_misses_is_found_without_false_alarms():
    noise = np.random.default_rng(0).normal(size=(15, 4000))
    for series in lfilter([0.75**0.5], [1, -0.5], noise):
        long, short = series[:3000], series[3000:]
        assert not disagree([long, short])
        assert disagree([long, short + 0.5])
        assert split_r_hat([long, short + 0.5]) < 1.1


def stepped(seed, step, interval=1, count=8):
    return dump_at(frames(seed, count), times_of(step, interval, count))


def test_runs_with_different_steps_are_pooled_only_by_force(tmp_path):
    texts = {"a": stepped(0, 0.3), "b": stepped(1, 1)}
    with pytest.raises(KmcEprError, match=r"different steps: .*/a, .* 1.2, 2.1, .* but .*/b, "):
        of(tmp_path, texts)
    with pytest.raises(KmcEprError, match="different steps"):
        of(tmp_path, {"both": stepped(0, 0.4) + stepped(1, 1)})
    answer = of(tmp_path, texts, "--force")
    assert lengths(answer) == [8, 8]
    assert "different steps" in answer["contradictions"][0]


def test_runs_with_different_nstop_are_told_apart_by_how_late_their_frames_are(tmp_path):
    def under(*steps):
        times = (times_under_nstop(seed, step, 30) for seed, step in enumerate(steps))
        return {f"r{n}": dump_at(frames(n, 30), own) for n, own in enumerate(times)}

    assert lengths(of(tmp_path, under(0.3, 0.3, 0.3, 0.3))) == [30] * 4
    with pytest.raises(KmcEprError, match=r"different steps: no frame of 2 run.*r[02], "):
        of(tmp_path, under(0.1, 0.4, 0.1, 0.4))


def test_one_step_passes_at_any_length_and_interval(tmp_path):
    texts = {"a": stepped(0, 0.3), "b": stepped(1, 0.3, count=20), "c": stepped(2, 0.3, 2)}
    assert lengths(of(tmp_path, texts)) == [8, 20, 8]
    answer = of(tmp_path, {"a": stepped(0, 1), "b": stepped(1, 1, 2)})
    assert any("intervals differ" in warning for warning in answer["warnings"])


def test_a_log_is_called_a_log(tmp_path):
    with pytest.raises(KmcEprError, match=r"log.1 is a SPPARKS log.*kmc-epr compare"):
        of(tmp_path, {"log.1": log_text(1)})
    answer = of(tmp_path, {"log.1": log_text(1), "a": stepped(0, 1)})
    assert lengths(answer) == [8]
    assert any("SPPARKS log" in warning for warning in answer["warnings"])


def test_a_study_of_the_bias_in_rounds_serves_too(tmp_path):
    run = {"regime": "transient", "time": 4, "sample_every": 1, "chains": 16, "max_chains": 64}
    settings = study("ising", SHAPE, run=run, cells=2) | {"methods": ["bias"]}
    files = write(tmp_path, {"a": stepped(0, 1)})
    assert analyse(save(settings, tmp_path / "s.yaml"), files, None, None, False).frames_read == 8
