# Needs: pip install snakemake-executor-plugin-sge
# Add your site's names with: --sge-queue NAME --sge-project NAME --sge-pe NAME
executor: sge
sge-pe: smp
sge-disable-group-jobs-as-array: true
default-resources:
  sge_export_env: 1 # a job finds its study by the environment
  threads: threads # the plugin reads the slots from this resource
  disk_mb: 0 # or the plugin would ask for 50 GB of scratch
  mem_mb_per_cpu: 4096 # SGE limits address space, of which Python takes far more than of memory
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
