"""Another program's runs reach the summary, advice, figures and report by the simulator's path."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import kmc_epr
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.writing import figures_in, write_report
from kmc_epr.study.criterion import Criterion
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.output import save_summary
from kmc_epr.summary.source import Outline, SetUp, Source

STEPS = [0.01, 0.5]
PARTICLES, RUNS = 1000, 50


class TauLeaping(Source):
    """Particles flip between two states at the rate 1, or in a step with the chance `step`."""

    def __init__(self, axis, is_transient):
        times, reference = np.arange(3) / 2 if is_transient else None, SetUp("exact", [1, 2])
        setups = [SetUp(str(step), [1, 2], {axis: step}, times, reference) for step in STEPS]
        asked = {"criterion": Criterion(within="2%", current_step=STEPS[1]).model_dump_json()}
        self.outline = Outline(
            "leap", "toy", {axis: STEPS}, setups, ["up"], "up", is_transient, attributes=asked
        )

    def series(self, setup, seed, times):
        times = np.arange(200) / 2 if times is None else times
        step = next(iter(setup.coordinates.values()), 0)
        memory = (1 - 2 * step) ** round(0.5 / step) if step else np.exp(-1)
        random, up = np.random.default_rng([seed, int(100 * step)]), [np.full(RUNS, PARTICLES)]
        for _ in times[1:]:
            stay = random.binomial(up[-1], (1 + memory) / 2)
            up.append(stay + random.binomial(PARTICLES - up[-1], (1 - memory) / 2))
        return {"time": times, "up": np.stack(up, axis=1) / PARTICLES}


def report_on(source, folder):
    save_summary(aggregate(source), folder)
    verdict = write_report(folder, ReportSettings(dpi=30)).verdicts[0]
    return [figure.name for figure in figures_in(folder)], verdict


def test_a_known_bias_is_found_and_judged(tmp_path):
    figures, verdict = report_on(TauLeaping("dt", is_transient=True), tmp_path)
    bias = pd.read_csv(tmp_path / "summary.csv").query("method == 'bias'")
    exact = [((1 - 2 * step) ** round(1 / step) - np.exp(-2)) / 2 for step in STEPS]
    half_width = bias["ci_high"] - bias["value"]
    assert (abs(bias["value"] - exact) < 2 * half_width).all() and half_width.max() < 0.005
    assert verdict.startswith("Use Δt = 0.01 with the program: your present step is too long.")
    assert "Your present step is beyond 2%: −27% ±" in verdict and "SPPARKS" not in verdict
    assert figures == ["course", "bias_by_step"]
    assert "figures/course.pdf" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures" / "course.pdf").read_bytes().startswith(b"%PDF")


def test_a_stationary_source_whose_step_is_no_time_gets_advice_and_figures(tmp_path):
    figures, verdict = report_on(TauLeaping("leap", is_transient=False), tmp_path)
    assert "leap = 0.5, with the program." in verdict
    assert "It keeps the stationary mean of up within 2%" in verdict
    assert figures == ["bias_by_step", "history"]
    assert not re.search(r"[ >]nan\b", (tmp_path / "report.html").read_text())
    summary = kmc_epr.open_store(tmp_path)
    assert summary["value"].sel({"method": "serial"}).to_numpy() == pytest.approx(0.5, abs=1e-3)
    advice = json.loads(kmc_epr.advise(summary, within="2%").to_json())
    assert advice["systems"][0]["options"][0]["leap"] == 0.5
    assert kmc_epr.plot(summary).axes[0].get_xlabel() == "leap"
