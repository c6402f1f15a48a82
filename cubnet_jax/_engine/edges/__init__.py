"""Kinks and jumps: where they are, how high, and whether a derivative follows them."""
