"""Kinks and jumps, and maps that follow them."""
