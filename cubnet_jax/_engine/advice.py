"""What to try when a few points carry the integral. It leaves out what the call has done already."""

import numpy as np

from .._base import checks
from .integrand import Integrand
from .result import FEW_POINTS_CARRY, Result, Status, with_status
from .rule import Rule


def after_search(result: Result, integrand: Integrand) -> Result:
    """For the answer of `quad`, which has looked for a change of variables and has chosen its own nodes."""
    if result.status != Status.UNRESOLVED:
        return result
    first = "quad found no change of variables that cures this. With a larger max_evaluations it looks further."
    return _advised(result, integrand, first)


def after_run(result: Result, integrand: Integrand, rule: Rule) -> Result:
    """For the result of a rule. If that was not tuned, the message of the status says what to do."""
    if rule.tuning is None or checks.is_traced(result._code) or int(result._code) != Status.UNRESOLVED:
        return result
    first = "If the rule was tuned at other arguments or data, tune it at these; or else tune it for a larger m."
    return _advised(result, integrand, first)


def _advised(result: Result, integrand: Integrand, first: str) -> Result:
    traits, sentences = integrand.traits, [FEW_POINTS_CARRY, first]
    if traits.posterior:
        sentences.append("Check that the posterior is proper, and that f has a mean under it.")
    else:
        sentences.append("Check that the integral is finite.")
    if traits.unbounded:
        sentences.append("Box puts its points near the origin; for one peak, laplace places them on it.")
    elif not (traits.weighted or traits.log):
        sentences.append("If you know where those points lie, use a measure that puts more there, such as Marginals.")
    if integrand.dtype == np.float32:
        sentences.append("In 64-bit mode points reach further into a tail or a singularity.")
    return with_status(result, Status.UNRESOLVED, " ".join(sentences))
