"""Benchmarks. `python -m benchmarks` runs those of the proxy; docs/performance.md has the method."""
