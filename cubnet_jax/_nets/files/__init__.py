"""Generating-matrix files. docs/file-formats.md describes the formats."""
