# A store's name holds a hash of its settings, model file and start, so no file is an input.
rule simulate:
    """Run one long job, or a batch of short ones: of our own methods, or of a program."""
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
        mpi=batch_launcher,
        tasks=batch_tasks,
    shell:
        # Workers share the cores, so BLAS gets one; its sums then do not depend on the batch.
        "OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1 "
        '"$KMC_EPR_PYTHON" -P -m kmc_epr.run_job {wildcards.batch} {log:q} {threads}'


checkpoint decide:
    """End a round: choose the chains and steps that the verdict still needs."""
    input:
        round_markers,
    output:
        f"{RESULTS}/{DECISIONS.file('{round}')}",
    log:
        f"{RESULTS}/logs/decide-{{round}}.log",
    conda:
        "../../environment.yml"
    resources:
        mem_mb=study_mb,
        runtime=study_minutes,
    params:
        study=f"study{PLACE}",
    script:
        "../scripts/decide.py"


rule traces:
    input:
        all_markers,
    localrule: True
