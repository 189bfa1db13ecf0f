"""The parts of benches/nexmark.py. The folders hold each engine's version of the queries, and sql/ their data."""
