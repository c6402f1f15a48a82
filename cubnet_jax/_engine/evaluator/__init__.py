"""Evaluating f for a run. `collect` says what to evaluate, and one of two back ends does it.

``fused`` is one compiled program for the whole run. ``stepwise`` drives small compiled blocks of f from the host, which
serve every size, net and set of nodes, and so is the sooner for the many small runs of a search.
"""
