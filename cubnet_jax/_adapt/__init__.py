"""Choosing a rule from what is learnt about the integrand: `tune` and `quad`."""
