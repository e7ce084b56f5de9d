name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: Python ${{ matrix.python }}, CmdStan ${{ matrix.cmdstan }}
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", cmdstanpy: "cmdstanpy==1.3.*", cmdstan: "2.35.0" }
          - { python: "3.13", cmdstanpy: "cmdstanpy==2.*", cmdstan: "2.37.0" }
    env:
      CBF_STAN_REQUIRE_CMDSTAN: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Pin cmdstanpy and CmdStan
        run: |
          echo "${{ matrix.cmdstanpy }}" > "$RUNNER_TEMP/constraints.txt"
          {
            echo "PIP_CONSTRAINT=$RUNNER_TEMP/constraints.txt"
            echo "UV_CONSTRAINT=$RUNNER_TEMP/constraints.txt"
            echo "CMDSTAN=$HOME/.cmdstan/cmdstan-${{ matrix.cmdstan }}"
          } >> "$GITHUB_ENV"
      # Restored and saved in separate steps, so that a failing test doesn't discard the build.
      - id: cache
        uses: actions/cache/restore@v4
        with:
          path: ~/.cmdstan
          key: cmdstan-${{ matrix.cmdstan }}-ubuntu-24.04
      - name: Install CmdStan
        if: steps.cache.outputs.cache-hit != 'true'
        run: |
          python -m pip install cmdstanpy
          env -u CMDSTAN install_cmdstan --version ${{ matrix.cmdstan }} --cores "$(nproc)"
          test -x "$CMDSTAN/bin/stanc"
      - if: steps.cache.outputs.cache-hit != 'true'
        uses: actions/cache/save@v4
        with:
          path: ~/.cmdstan
          key: ${{ steps.cache.outputs.cache-primary-key }}
      - run: bash .ci/run

  lowest-versions:
    name: The lowest declared versions
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-lowest

  # The default engine only. Remove continue-on-error once these have passed.
  other-systems:
    name: ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    continue-on-error: true
    strategy:
      fail-fast: false
      matrix:
        os: [macos-15, windows-2025]
    steps:
      - name: Keep line ends as they are committed
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install --editable ".[dev]"
      - run: cbf-stan demo
      - run: python -m pytest -q -n auto --maxprocesses 4 --dist loadfile
