"""Ends a round: chooses the next, and keeps what is known so far, in case that never ends."""

import shutil
from pathlib import Path
from typing import NamedTuple

from kmc_epr.report.verdicts import news_of
from kmc_epr.report.wording import Vocabulary
from kmc_epr.run.store import write_text
from kmc_epr.study.budget import within_budget
from kmc_epr.study.criterion import Invocation
from kmc_epr.study.names import INVOCATION_FILE, SO_FAR, SUMMARY_OF
from kmc_epr.study.plan import Round, Stage
from kmc_epr.summary.costs import seconds_of, with_costs
from kmc_epr.summary.datasets import criterion_of
from kmc_epr.summary.output import write_summary
from kmc_epr.summary.ownership import OF_THE_SUMMARY
from kmc_epr.verdict.needs import Known, known_after


class Decision(NamedTuple):
    round: Round | None  # the next, if anything that is needed can be added
    news: str = ""  # one line


def _withdraw_summary(results: Path) -> None:
    """That of an earlier round rests on a reference which is now known to be at fault."""
    for mark in results.glob(f"{SUMMARY_OF}*{SO_FAR}"):
        shutil.rmtree(results / OF_THE_SUMMARY[0], ignore_errors=True)
        for name in (*OF_THE_SUMMARY[1:], mark.name):
            (results / name).unlink(missing_ok=True)


def _keep(known: Known, stage: Stage, results: Path, is_probing: bool) -> str:
    """Returns the news, which is of the first physical system."""
    if known.summary is None:
        if known.needs.objection:
            _withdraw_summary(results)
        return "So far: the reference is in doubt, and is being tested or replaced."
    criterion = criterion_of(known.summary)
    sampling = criterion.sampling.model_copy(update={"is_unfinished": True})
    told = criterion.model_copy(update={"sampling": sampling}).model_dump_json()
    write_summary(stage, results, so_far=known.summary.assign_attrs(criterion=told))
    write_text(results / INVOCATION_FILE, Invocation.of(stage.plan.loaded).model_dump_json())
    return news_of(
        known.verdicts[0], criterion, Vocabulary.of(known.summary, criterion), is_probing
    )


def end_round(stage: Stage, results: Path) -> Decision:
    known = known_after(stage := with_costs(stage, results), results)
    wanted = stage.plan.after(stage.round, known.needs)
    if not (wanted and (wanted := within_budget(stage, wanted))):
        return Decision(None)
    later = stage.plan.stage(wanted)
    in_use = {job.store for job in later.jobs}
    lost = sum(seconds_of(job, results) for job in stage.jobs if job.store not in in_use)
    # A study that goes on passes its earlier rounds again, which must not replace a later summary.
    is_new, is_probing = later.missing_jobs(results), wanted.probes > stage.round.probes
    news = _keep(known, stage, results, is_probing) if is_new else ""
    return Decision(wanted._replace(set_aside_seconds=wanted.set_aside_seconds + lost), news)
