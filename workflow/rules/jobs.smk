# A store's name ends in a digest of its settings, model file and start, so none of those is an input.
TRACE = f"{{decomposition}}-w{{width}}-{{scheme}}-{PLAN.step_key}{{step}}-seed{{seed}}-{{digest}}"
PROGRAM = "ranks{ranks}-{step_key}{step}-seed{seed}-{digest}"  # a probe may have the other key
SERIAL = "serial-seed{seed}-{digest}"


rule simulate:
    """Run the split chains of one seed at one point of the sweep."""
    output:
        directory(f"{RESULTS}/traces/{TRACE}.zarr"),
    log:
        f"{RESULTS}/logs/{TRACE}.log",
    group:
        job_group
    conda:
        ENVIRONMENT
    threads: job_threads
    resources:
        **JOB_REQUESTS,
    run:
        run_job(wildcards, threads, log, conda_env)


rule run_program:
    """Run the user's own program again and again, for one seed at one point."""
    output:
        directory(f"{RESULTS}/traces/{PROGRAM}.zarr"),
    log:
        f"{RESULTS}/logs/{PROGRAM}.log",
    group:
        job_group
    conda:
        ENVIRONMENT
    threads: job_threads
    resources:
        **JOB_REQUESTS,
    run:
        run_job(wildcards, threads, log, conda_env)


rule reference:
    """Run the unsplit process, which the points of one physical system are held against."""
    output:
        directory(f"{RESULTS}/traces/{SERIAL}.zarr"),
    log:
        f"{RESULTS}/logs/{SERIAL}.log",
    group:
        job_group
    conda:
        ENVIRONMENT
    threads: job_threads
    resources:
        **JOB_REQUESTS,
    run:
        run_job(wildcards, threads, log, conda_env)


rule solve:
    """Solve one point exactly."""
    output:
        directory(f"{RESULTS}/{{solver}}/{{point}}-{{digest}}.zarr"),
    log:
        f"{RESULTS}/logs/{{solver}}-{{point}}-{{digest}}.log",
    group:
        job_group
    conda:
        ENVIRONMENT
    threads: job_threads
    resources:
        **JOB_REQUESTS,
    run:
        run_job(wildcards, threads, log, conda_env)


rule survey:
    """Measure one point's true rates, from where the chains of all its seeds ended."""
    input:
        job_sources,
    output:
        directory(f"{RESULTS}/{{surveyor}}/{{point}}-{{digest}}.zarr"),
    log:
        f"{RESULTS}/logs/{{surveyor}}-{{point}}-{{digest}}.log",
    group:
        job_group
    conda:
        ENVIRONMENT
    threads: job_threads
    resources:
        **JOB_REQUESTS,
    run:
        run_job(wildcards, threads, log, conda_env)


# The digest says when a store is out of date. Snakemake must not delete one for an edit of its rule.
for name in ("simulate", "run_program", "reference", "solve", "survey"):
    getattr(rules, name).rule.run_func_src = None


checkpoint decide:
    """End a round: choose the chains and steps that the verdict still needs."""
    input:
        all_stores,
    output:
        f"{RESULTS}/{STUDY.decision('{round}')}",
    log:
        f"{RESULTS}/logs/decide-{{round}}.log",
    conda:
        ENVIRONMENT
    resources:
        **STUDY_REQUESTS,
    run:
        end_round(wildcards, output, log, conda_env)


rule traces:
    input:
        all_stores,
    localrule: True
