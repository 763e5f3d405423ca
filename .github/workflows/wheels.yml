name: Wheels

on: [push, pull_request, workflow_dispatch]

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, macos-15-intel, windows-latest]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: PyO3/maturin-action@v1
        with:
          args: --locked --release --out dist
          manylinux: auto
      - run: python -m pip install --upgrade pip && python -m pip install --group test dist/*.whl
      - run: python -m pytest -q -n auto
      - run: cargo test --locked --target-dir "$RUNNER_TEMP/target"
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: dist

  musl:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: PyO3/maturin-action@v1
        with:
          args: --locked --release --out dist
          target: x86_64-unknown-linux-musl
          manylinux: musllinux_1_2
      - run: >-
          docker run --rm -v "$PWD:/project" -w /project python:3.13-alpine sh -c
          'pip install dist/*.whl hypothesis matplotlib pytest &&
          pytest -q tests/test_descent.py tests/test_numbers.py tests/test_check.py'
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-musl
          path: dist

  # One wheel serves every Python from 3.11 on.
  newer:
    needs: wheel
    strategy:
      fail-fast: false
      matrix:
        python: ["3.12", "3.13", "3.14"]
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v4
        with:
          name: wheel-ubuntu-latest
          path: dist
      - run: python -m pip install --upgrade pip && python -m pip install --group test dist/*.whl
      - run: python -m pytest -q -n auto

  torch:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-torch

  source:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: PyO3/maturin-action@v1
        with:
          command: sdist
          args: --out dist
      - run: python3 -m venv fresh && fresh/bin/pip install dist/*.tar.gz && fresh/bin/kantorovich demo
      - uses: actions/upload-artifact@v4
        with:
          name: source
          path: dist
