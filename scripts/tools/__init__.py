"""Checks, generators and launchers. From the repository's root.

PYTHONPATH=scripts python -m tools.NAME
"""
