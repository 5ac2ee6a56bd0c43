name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # The run installs the checkout through git.
      - uses: actions/setup-python@v5
        with:
          python-version: |  # The last is python3.
            3.13
            3.11
      - run: bash .ci/run
