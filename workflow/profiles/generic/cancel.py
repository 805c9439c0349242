#!/usr/bin/env python3
"""Cancels jobs."""

import subprocess
import sys

from schedulers import CANCEL, scheduler

sys.exit(subprocess.call([CANCEL[scheduler()], *sys.argv[1:]]))
