# Snakemake finds this by itself, beside the Snakefile or through the link `profiles` at the top.
# Jobs are handed to warm workers from threads. Without this, each starts a Snakemake of its own.
force-use-threads: true
scheduler: greedy
scheduler-subsample: 50
# A job that was stopped goes on from its checkpoint.
rerun-incomplete: true
# All but software-env: a new conda environment leaves the traces as sound as they were.
rerun-triggers: [mtime, params, input, code]
