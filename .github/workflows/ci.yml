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
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # scripts/setup installs Debian's packages. The tests kill servers, which an init process must then reap.
    container:
      image: rust:1.95-bookworm
      options: --init
    env:
      # The home folder belongs to another user than the job's, so compiled plugins would not be cached under it.
      XDG_CACHE_HOME: /var/cache/ci
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$PWD"
      # Debian 12's own is too old.
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - uses: actions/cache@v4
        with:
          path: |
            /usr/local/cargo/registry
            /var/cache/ci/streamhost
          key: ci-${{ hashFiles('Cargo.lock', 'scripts/requirements.txt', 'scripts/lib/kafka-pom.xml') }}
          restore-keys: ci-
      - run: .ci/run
