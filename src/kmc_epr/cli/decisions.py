"""Follows a study through its rounds, by the decision that ends each.

A decision is a file with the next round's tally, or null. Its name holds the study's stamp and it
depends on nothing else, so one that a killed run has left still holds.
"""

import json
from pathlib import Path

from kmc_epr.cli.frozen_study import FrozenStudy
from kmc_epr.summary.any_study import AnyJobs, read_request

DECISION = ".rounds/{stamp}-{round}.json"  # in the study's results


class Decisions:
    def __init__(self, study: FrozenStudy, results: Path) -> None:
        self.studies = [study]  # as it stands in each round so far
        self.added: AnyJobs = []  # by the last round
        self.is_over = study.rounds is None
        self._tallies = [study.rounds.start] if study.rounds else []
        self._results, self._stamp = results, study.stamp

    def file(self, number: int | str) -> str:
        return DECISION.format(stamp=self._stamp, round=number)

    def catch_up(self) -> list[FrozenStudy]:
        """Reads any new decisions, and returns the study in each round that they begin."""
        known = len(self.studies)
        while not self.is_over and (path := self._results / self.file(self.round)).exists():
            if tally := json.loads(path.read_bytes()):
                study, self.added = self.studies[-1].grown(tally)
                self.studies.append(study)
                self._tallies.append(tally)
            self.is_over = not tally
        return self.studies[known:]

    @property
    def round(self) -> int:
        """The last that has begun, from 0."""
        return len(self.studies) - 1

    def decide(self, number: int) -> None:
        """Ends a round, whose jobs have run."""
        # The Snakefile is spared these imports.
        from kmc_epr.run.store import write_text
        from kmc_epr.verdict.needs import needs_after

        self.catch_up()
        study = self.studies[number]
        assert study.rounds
        stores = [self._results / store for store in study.stores]
        needs = needs_after(read_request(study.request), stores)
        tally = study.rounds.after(self._tallies[number], needs)
        write_text(self._results / self.file(number), json.dumps(tally))
