# These take seconds, so on a cluster they are spared the queue.
rule figure:
    """Draw one figure."""
    input:
        rules.summary.output.store,
        rules.summary.output.stamp,
    output:
        [figure_output(suffix) for suffix in FORMATS],
    log:
        f"{RESULTS}/logs/figure-{{figure}}.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        dpi=STUDY.settings.dpi,
        caption=lambda wildcards: figure_of(wildcards).caption,
    run:
        perform(partial(steps.draw, FOLDER, figure_of(wildcards), params.dpi), log, conda_env)


rule figures:
    input:
        all_figures,
    localrule: True


rule report:
    """Write the page with the verdict, the figures and the tables."""
    input:
        rules.summary.output.store,
        rules.advise.output,
        all_figures,
    output:
        page=report(f"{RESULTS}/report.html", caption="../report/report.rst", category="Report"),
        settings=f"{RESULTS}/study.yaml",
    log:
        f"{RESULTS}/logs/report.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        settings=lambda wildcards: STUDY.settings.model_dump_json(),
    run:
        perform(partial(steps.write_page, FOLDER, figures(), STUDY.settings), log, conda_env)
