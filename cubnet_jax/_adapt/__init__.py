"""Choosing a rule from what is learnt about the integrand: `tune` and `quad`.

A `Survey` gathers facts about f. Proposers read it and offer `Candidate` rules. A `Race` compares their forecasts. The
`Schedule` gives each of these its turn and its evaluations, and `rounds` repeats that until a run meets the tolerance.
"""
