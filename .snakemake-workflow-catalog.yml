usage:
  mandatory-flags:
    desc: The workflow imports kmc_epr, so install this repository beside Snakemake with pip first.
    flags:
  software-stack-deployment:
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
