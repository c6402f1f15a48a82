"""Streamed sums over the replicates of a net: their draws, blocks and devices."""
