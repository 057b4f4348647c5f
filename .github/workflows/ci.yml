# This workflow has not been run on GitHub. It only calls .ci/run, which has been run elsewhere.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: prefix-dev/setup-pixi@v0.9.0
        with:
          run-install: false
      - run: bash .ci/run
