# A store's name holds a hash of its settings, model file and start, so no file is an input.
rule simulate:
    """Run one long job, or a batch of short ones: chains, exact solutions or surveys."""
    input:
        batch_sources,
    output:
        touch(f"{RESULTS}/{MARKER}"),
    log:
        f"{RESULTS}/logs/{{batch}}.log",
    conda:
        "../../environment.yml"
    threads: batch_threads
    resources:
        mem_mb=batch_mb,
        runtime=batch_minutes,
    shell:
        # Workers share the cores, so BLAS gets one; its sums then do not depend on the batch.
        "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1 "
        '"$KMC_EPR_PYTHON" -P -m kmc_epr.run_job {wildcards.batch} {log:q} {threads}'


rule traces:
    input:
        MARKERS,
    localrule: True
