"""The measurements in docs/benchmarks.md. From the repository's root.

    PYTHONPATH=scripts python -m benchmarks.NAME

`peers`, `sparse_grid` and `timing` hold what they share. Every other module is one benchmark.
"""
