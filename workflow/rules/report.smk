# One job, since each would spend longer on its imports than on a small study.
rule report:
    """Find the verdict, and then draw the figures and write the page."""
    input:
        rules.summary.output.store,
    output:
        figures=[figure_output(figure, suffix) for figure in FIGURES for suffix in FORMATS],
        page=report(f"{RESULTS}/report.html", caption="../report/report.rst", category="Report"),
        settings=f"{RESULTS}/study.yaml",
        outcome=f"{RESULTS}/{OUTCOME_FILE}",
    log:
        f"{RESULTS}/logs/report.log",
    conda:
        "../../environment.yml"
    threads: STUDY.advice_cost.threads
    resources:
        mem_mb=report_mb,
        runtime=report_minutes,
    params:
        figures=json.dumps(FIGURES),
        settings=lambda wildcards: STUDY.settings.model_dump_json(),
        stamp=STUDY.stamp,
    script:
        "../scripts/report.py"


rule figures:
    input:
        rules.report.output.figures,
    localrule: True
