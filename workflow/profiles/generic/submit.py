#!/usr/bin/env python3
"""Submits a Snakemake job script, and prints the job's id."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from schedulers import JOB_ID_VARIABLE, SUCCEEDED, scheduler, submit_command

name, script = scheduler(), Path(sys.argv[-1]).absolute()
job = json.loads(re.search(r"^# properties = (.*)", script.read_text(), re.MULTILINE)[1])
resources = job["resources"]
command = submit_command(name, job["threads"], int(resources["mem_mb"]), int(resources["runtime"]))
SUCCEEDED.mkdir(parents=True, exist_ok=True)
folder, wrapped, marks = (shlex.quote(str(path)) for path in (Path.cwd(), script, SUCCEEDED))
answer = subprocess.run(
    [*command, *shlex.split(os.environ.get("KMC_EPR_SUBMIT_OPTIONS", ""))],
    input=f'#!/bin/sh\ncd {folder} && sh {wrapped} && touch {marks}/"${JOB_ID_VARIABLE[name]}"\n',
    stdout=subprocess.PIPE,
    text=True,
    check=False,
)
if answer.returncode:
    sys.exit(f"{command[0]} refused the job: {answer.stdout}")
print(re.search(r"\d[\w.-]*", answer.stdout)[0])
