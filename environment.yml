# After `conda env create`, install the package itself: pip install --no-deps .
name: kmc-epr
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - arviz-stats>=0.8
  - cloudpickle>=3
  - humanfriendly>=10
  - jinja2>=3.1
  - matplotlib>=3.10
  - netcdf4>=1.7
  - numba>=0.68
  - numpy>=2.2
  - pandas>=2.2
  - platformdirs>=4.3
  - psutil>=6
  - pydantic>=2.10
  - pygments>=2.18
  - pyyaml>=6
  - scipy>=1.15
  - seaborn>=0.13.2
  - tqdm>=4.66
  - xarray>=2026.1
  - zarr>=3.1.6
  # conda-forge has no Snakemake, and its filelock lags behind.
  - pip:
      - filelock>=4.6
      - snakemake>=9.27
      - snakemake-executor-plugin-cluster-generic>=1.0.9
      - snakemake-executor-plugin-slurm>=2.8
