checkpoint summary:
    """Turn the stores into estimates with confidence intervals."""
    input:
        all_stores,
    output:
        store=directory(f"{RESULTS}/summary.zarr"),
        table=report(f"{RESULTS}/summary.csv", caption="../report/summary.rst", category="Tables"),
        jobs=f"{RESULTS}/jobs.csv",
        stamp=f"{RESULTS}/{SUMMARY_OF}{PLAN.stamp}",
        curves=[f"{RESULTS}/{file}" for file in STUDY.curve_files],
        rates=[directory(f"{RESULTS}/{point.tables_store}") for point in PLAN.custom_points],
    log:
        f"{RESULTS}/logs/summary.log",
    conda:
        ENVIRONMENT
    resources:
        **STUDY_REQUESTS,
    params:
        study=PLAN.stamp,
    run:
        perform(partial(steps.summarise, stage_of(wildcards), FOLDER), log, conda_env)


rule advise:
    """Judge each step. By the entropy rates, that takes a search with new simulations."""
    input:
        rules.summary.output.store,
        rules.summary.output.jobs,
        rules.summary.output.stamp,
    output:
        f"{RESULTS}/{VERDICTS_FILE}",
        f"{RESULTS}/{INVOCATION_FILE}",
    log:
        f"{RESULTS}/logs/advise.log",
    priority: 1  # the verdict comes before the figures
    conda:
        ENVIRONMENT
    threads: ADVICE.threads
    resources:
        mem_mb=lambda wildcards, attempt: ADVICE.mb_to_request(attempt),
        runtime=lambda wildcards, attempt: ADVICE.minutes_to_request(attempt),
    params:
        study=lambda wildcards: STUDY.settings.stamp,
    run:
        perform(partial(steps.advise, FOLDER, STUDY.settings, threads), log, conda_env)
        print(STUDY.verdict(), flush=True)
