# A store's name holds a hash of its settings, model file and start, so these need no inputs.
rule simulate:
    """Run the chains of one seed at one sweep point."""
    output:
        directory(f"{RESULTS}/traces/{{job}}.zarr"),
    log:
        f"{RESULTS}/logs/{{job}}.log",
    group:
        job_group
    conda:
        "../../environment.yml"
    threads: job_threads
    resources:
        mem_mb=job_mb,
        runtime=job_minutes,
    params:
        job=job_description,
    script:
        "../scripts/simulate.py"


rule solve:
    """Solve one sweep point exactly."""
    output:
        directory(f"{RESULTS}/exact/{{job}}.zarr"),
    log:
        f"{RESULTS}/logs/{{job}}.log",
    group:
        job_group
    conda:
        "../../environment.yml"
    threads: job_threads
    resources:
        mem_mb=job_mb,
        runtime=job_minutes,
    params:
        job=job_description,
    script:
        "../scripts/solve.py"


rule traces:
    input:
        STORES,
    localrule: True
