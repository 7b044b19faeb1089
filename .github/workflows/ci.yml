# The checks of .ci/run, as parallel jobs.
name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    name: make ${{ matrix.targets }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { targets: lint pytest, folder: .venv, stamp: .test-installed }
          - { targets: nbval, folder: .venv, stamp: .test-installed }
          - { targets: test-minimum-quick, folder: _build/minimum, stamp: .installed }
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: ./.github/actions/environment
        with:
          folder: ${{ matrix.folder }}
          stamp: ${{ matrix.stamp }}
      - run: make --keep-going ${{ matrix.targets }}

  # Publishing does not wait for it, as Numba can trail a new Python by some weeks.
  newest:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.x"
          check-latest: true
      - run: make test-newest

  book:
    runs-on: ubuntu-latest # which has Chrome
    timeout-minutes: 30
    permissions:
      contents: read
      pages: read
    env:
      PUBLISH: ${{ github.event_name == 'push' && github.ref == format('refs/heads/{0}', github.event.repository.default_branch) }}
    outputs:
      publish: ${{ env.PUBLISH }}
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: ./.github/actions/environment
      - name: Ask for the site's address
        id: pages
        if: env.PUBLISH == 'true'
        uses: actions/configure-pages@v6
        continue-on-error: true # the checks must run even where Pages is switched off
      - run: make --keep-going test-browser test-downloads
        env:
          BOOK_SITE: ${{ steps.pages.outputs.base_url }}
      - uses: actions/upload-artifact@v7
        with:
          name: book
          path: _build/html
      - if: env.PUBLISH == 'true'
        uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html

  publish:
    needs: [test, book]
    if: needs.book.outputs.publish == 'true'
    runs-on: ubuntu-latest
    timeout-minutes: 15
    permissions:
      pages: write
      id-token: write
    concurrency: pages
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v5
