name: Environment
description: Restore one of the Makefile's environments, or make it and keep it for later runs.

inputs:
  folder:
    description: Where the Makefile puts the environment.
    default: .venv
  stamp:
    description: The file in that folder that tells make that it is complete.
    default: .test-installed

runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v7
      with:
        python-version: "3.11"
    - id: cache
      uses: actions/cache/restore@v6
      with:
        path: ${{ inputs.folder }}
        # The package's version is in its __init__.py, and an installation records it.
        key: ${{ inputs.folder }}-${{ runner.os }}-${{ runner.arch }}-${{ steps.python.outputs.python-version }}-${{ hashFiles('Makefile', 'constraints.txt', 'pyproject.toml', 'ot_action/__init__.py') }}
    - name: Mark it as newer than the checkout
      if: steps.cache.outputs.cache-hit == 'true'
      run: touch "$FOLDER"/.*installed
      shell: bash
      env:
        FOLDER: ${{ inputs.folder }}
    - run: make "$STAMP"
      shell: bash
      env:
        STAMP: ${{ inputs.folder }}/${{ inputs.stamp }}
    # Saved now, so that a check that fails does not lose it.
    - if: steps.cache.outputs.cache-hit != 'true'
      uses: actions/cache/save@v6
      with:
        path: ${{ inputs.folder }}
        key: ${{ steps.cache.outputs.cache-primary-key }}
