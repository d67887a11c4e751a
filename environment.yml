# For conda users: conda env create && conda activate hdsa && snakemake -c2
name: hdsa
channels:
  - conda-forge
  - bioconda
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - matplotlib>=3.9
  - scikit-fem>=11
  - ipykernel>=6.29
  - jinja2>=3.1
  - jsonschema>=4.20
  - jupytext>=1.16
  - papermill>=2.6
  - pyyaml>=6
  - snakemake>=9
