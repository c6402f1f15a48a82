"""Sobol' indices: those of a fitted polynomial, corrected by sampling what it leaves."""
