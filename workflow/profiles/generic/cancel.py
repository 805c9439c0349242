#!/usr/bin/env python3
"""Cancels jobs."""

import subprocess
import sys

from schedulers import CANCEL, require, scheduler

program, jobs = CANCEL[scheduler()], sys.argv[1:]
require(program)
sys.exit(subprocess.call([program, *jobs]) if jobs else 0)
