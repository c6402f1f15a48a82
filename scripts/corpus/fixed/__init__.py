"""Single integrands with no random parameters, which the benchmarks, the score and the tests share."""
