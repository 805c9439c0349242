rule summary:
    """Turn the traces into estimates with confidence intervals."""
    input:
        all_markers,
    output:
        store=directory(f"{RESULTS}/summary.zarr"),
        table=report(f"{RESULTS}/summary.csv", caption="../report/summary.rst", category="Tables"),
        profile=f"{RESULTS}/profile.csv",
        jobs=f"{RESULTS}/jobs.csv",
    log:
        f"{RESULTS}/logs/summary.log",
    conda:
        "../../environment.yml"
    resources:
        mem_mb=study_mb,
        runtime=study_minutes,
    params:
        request=lambda wildcards: study_now().request,
        stores=lambda wildcards: study_now().stores,
        version=__version__,
    script:
        "../scripts/summary.py"
