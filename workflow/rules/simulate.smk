# A store's name holds a hash of its settings, model file and start, so no file is an input.
# They use `shell:`, which costs less per job than `script:`, both to plan and to run.
RUN_JOB = '"$KMC_EPR_PYTHON" -P -m kmc_epr.run_job {params.job:q} {output:q} {log:q} {threads}'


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
    shell:
        RUN_JOB


rule solve:
    """Solve one sweep point with one solver."""
    output:
        directory(f"{RESULTS}/{{solver}}/{{job}}.zarr"),
    log:
        f"{RESULTS}/logs/{{solver}}/{{job}}.log",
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
    shell:
        RUN_JOB


rule survey:
    """Measure one sweep point with one surveyor, from where its chains ended."""
    input:
        job_sources,
    output:
        directory(f"{RESULTS}/{{surveyor}}/{{job}}.zarr"),
    log:
        f"{RESULTS}/logs/{{surveyor}}/{{job}}.log",
    group:
        survey_group
    conda:
        "../../environment.yml"
    resources:
        mem_mb=job_mb,
        runtime=job_minutes,
    params:
        job=job_description,
    shell:
        RUN_JOB


rule traces:
    input:
        STORES,
    localrule: True
