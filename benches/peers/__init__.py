"""The parts of benches/peers.py. The folders hold each engine's version of the jobs, and sql/ their data."""
