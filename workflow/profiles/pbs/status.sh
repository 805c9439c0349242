#!/bin/sh
# A job counts as running until PBS says that it has finished, so a busy server fails no job.
qstat -x -f "$1" | awk '
    $1 == "job_state" { state = $3 }
    $1 == "Exit_status" { status = $3 }
    END { print (state != "F" ? "running" : status == "0" ? "success" : "failed") }'
