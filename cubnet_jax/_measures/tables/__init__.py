"""Quantiles of distributions as tables."""
