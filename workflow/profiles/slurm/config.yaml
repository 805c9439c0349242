# Add your site's names with: --default-resources slurm_partition=NAME slurm_account=NAME
executor: slurm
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
