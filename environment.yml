# conda env create -f environment.yml && conda activate ot_action && make book VENV=$CONDA_PREFIX
# The packages come from pyproject.toml, at the versions in constraints.txt.
# This is enough for the book. CONTRIBUTING.md says what else the tests need.
name: ot_action
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[book]
