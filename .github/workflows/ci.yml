name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    name: ${{ matrix.targets }} on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include: # Python 3.11 resolves to PyMC 5, and later ones to PyMC 6
          - { python: "3.13", targets: lint test }
          - { python: "3.11", targets: lint test }
          - { python: "3.11", targets: floors demo }
          - { python: "3.13", targets: docs wheel-check notebooks QUICK=1 }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # Tests on the public data skip here, which CI=true would make a failure.
      - run: CI='' make ${{ matrix.targets }}
