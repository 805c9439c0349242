include: "workflow/Snakefile"


# Snakemake does not take its default target from an included file.
rule study:
    default_target: True
    input:
        rules.all.input,
