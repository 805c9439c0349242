# PBS Pro and OpenPBS. For a queue or an account, copy this folder and add -q or -A to qsub.
executor: cluster-generic
cluster-generic-submit-cmd: >-
  qsub -V -N kmc-epr -j oe -o .snakemake/log
  -l select=1:ncpus={threads}:mem={resources.mem_mb}mb -l walltime={resources.runtime}:00
cluster-generic-status-cmd: status.sh
cluster-generic-cancel-cmd: qdel
jobs: 200
cores: 8 # the most that one submission may ask for
# So many short jobs share a submission, in which they take turns.
group-components: [short_jobs=16, short_surveys=16]
resources: [turns=1]
set-resource-scopes: [turns=local]
retries: 2 # each asks for twice the memory and time, and resumes from the last checkpoint
keep-going: true
latency-wait: 60
# All but source-cache, which lies in the home folder: a compute node may be unable to write there.
shared-fs-usage:
  [persistence, input-output, software-deployment, software-deployment-cache, sources, storage-local-copies]
