rule figures:
    input:
        rules.summary.output.store,
    output:
        [figure_output(figure, suffix) for figure in FIGURES for suffix in FORMATS],
    log:
        f"{RESULTS}/logs/figures.log",
    group:
        "report"
    conda:
        "../../environment.yml"
    threads: 2
    resources:
        mem_mb=study_mb,
        runtime=study_minutes,
    params:
        figures=json.dumps(FIGURES),
        dpi=STUDY.settings.dpi,
    script:
        "../scripts/figures.py"


rule report:
    input:
        rules.summary.output.store,
        rules.figures.output,
    output:
        page=report(f"{RESULTS}/report.html", caption="../report/report.rst", category="Report"),
        settings=f"{RESULTS}/study.yaml",
        outcome=f"{RESULTS}/{OUTCOME_FILE}",
    log:
        f"{RESULTS}/logs/report.log",
    group:
        "report"
    conda:
        "../../environment.yml"
    threads: 2
    resources:
        mem_mb=report_mb,
        runtime=report_minutes,
    params:
        figures=json.dumps(FIGURES),
        settings=lambda wildcards: STUDY.settings.model_dump_json(),
        stamp=STUDY.stamp,
    script:
        "../scripts/report.py"
