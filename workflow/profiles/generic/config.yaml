# PBS Pro, Torque, SGE or LSF. docs/schedulers.md says how to choose one and to pass it options.
executor: cluster-generic
cluster-generic-submit-cmd: submit.py
cluster-generic-status-cmd: status.py
cluster-generic-cancel-cmd: cancel.py
jobs: 200
# The most cores that one submission may ask for. A batch of short jobs shares them.
cores: 8
# Each attempt asks for twice the memory and time, and resumes from the last checkpoint.
retries: 2
rerun-incomplete: true
keep-going: true
scheduler: greedy
latency-wait: 60
# All but source-cache, which lies in the home folder: a compute node may be unable to write there.
shared-fs-usage:
  - persistence
  - input-output
  - software-deployment
  - software-deployment-cache
  - sources
  - storage-local-copies
