#!/usr/bin/env python3
"""Prints whether a job is running, or ended as a success or a failure."""

import re
import subprocess
import sys

from schedulers import QUERY, SUCCEEDED, scheduler

ENDED = r"(?i:unknown job|has finished|do not exist|is not found)|\s(DONE|EXIT)\s"

job = sys.argv[1]
answer = subprocess.run([*QUERY[scheduler()], job], capture_output=True, text=True, check=False)
# Only a clear word counts as the end: a busy scheduler also fails to answer.
if not re.search(ENDED, answer.stdout + answer.stderr):
    print("running")
else:
    print("success" if (SUCCEEDED / job).exists() else "failed")
