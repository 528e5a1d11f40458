# All that .ci/run takes only a share of.
name: Exhaustive

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        share: [0, 1, 2, 3]
    runs-on: ubuntu-24.04
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: pip install ".[test]"
      - run: python -P -c "import jaxheap as jh; assert jh.native_info().available"
      - run: pytest -q -n auto --dist worksteal -m exhaustive --share ${{ matrix.share }}/4

  newest-jax:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: pip wheel --no-deps --wheel-dir dist .
      - run: .ci/check-newest dist/*.whl tests

  arm64:
    strategy:
      fail-fast: false
      matrix:
        compiler: [g++, clang++]
    runs-on: ubuntu-24.04-arm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: .ci/need clang++:clang
      - run: CXX=${{ matrix.compiler }} .ci/check-kernels 16 -O2
