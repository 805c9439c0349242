#!/usr/bin/env python3
"""Prints whether a job is running, or ended as a success or a failure.

Only a clear word counts as the end: a busy scheduler also fails to answer. A job that is stuck in
a state which it cannot leave by itself is cancelled.
"""

import re
import sys

from schedulers import CANCEL, SUCCEEDED, ask, require, scheduler

LIVE, ENDED, STUCK = "live", "ended", "stuck"

# All others wait or run: B, E (exiting), H, M (moved), Q, R, S, T, U and W.
PBS_ENDED = ("C", "F", "X")
LSF_STATES = {
    **dict.fromkeys(("PEND", "PROV", "WAIT", "RUN", "PSUSP", "USUSP", "SSUSP"), LIVE),
    "UNKWN": LIVE,  # its host is out of touch, and often comes back with the job unharmed
    "DONE": ENDED,
    "EXIT": ENDED,
    "ZOMBI": STUCK,
}


def pbs_state(job: str) -> "tuple[str, str]":
    require("qstat")
    answer = ask("qstat", "-f", job)
    state = re.search(r"(?m)^\s*job_state = (\w)", answer)
    if not state:
        return ENDED if re.search("(?i)unknown job|job has finished", answer) else LIVE, ""
    gave_up = re.search(r"(?m)^\s*comment = (.*too many failed attempts.*)", answer)
    if state[1] == "H" and gave_up:
        return STUCK, gave_up[1]
    return ENDED if state[1] in PBS_ENDED else LIVE, ""


def sge_state(job: str) -> "tuple[str, str]":
    require("qstat")
    # The columns are id, priority, name, user and state. Only this list shows the state.
    row = re.search(rf"(?m)^ *{re.escape(job)}(?: +\S+){{3}} +([A-Za-z]+)\s", ask("qstat"))
    if row and "d" in row[1]:  # deleted, which on a dead node never completes
        return ENDED, ""
    if row and "E" not in row[1]:  # any of h, q, w, r, R, s, S, t and T
        return LIVE, ""
    details = ask("qstat", "-j", job)
    if re.search("(?im)^following jobs do not exist", details):
        return ENDED, ""
    error = re.search(r"(?m)^error reason\s+\d+:\s*(.*)", details)
    if error:
        return STUCK, error[1]
    return (STUCK, row[1]) if row else (LIVE, "")


def lsf_state(job: str) -> "tuple[str, str]":
    require("bjobs")
    answer = ask("bjobs", job)
    # Sites choose their own columns.
    rows = [line.split() for line in answer.splitlines()]
    states = [word for row in rows if job in row for word in row if word in LSF_STATES]
    if states:
        return LSF_STATES[states[0]], states[0]
    return ENDED if f"Job <{job}> is not found" in answer else LIVE, ""


STATE_AND_REASON = {"pbs": pbs_state, "torque": pbs_state, "sge": sge_state, "lsf": lsf_state}


def status(job: str) -> str:
    name = scheduler()
    state, reason = STATE_AND_REASON[name](job)
    if state == LIVE:
        return "running"
    if state == STUCK:
        print(f"job {job} is stuck, and is cancelled: {reason}", file=sys.stderr)
        ask(CANCEL[name], job)
    return "success" if (SUCCEEDED / job.split(".")[0]).exists() else "failed"


if __name__ == "__main__":
    print(status(sys.argv[1]))
