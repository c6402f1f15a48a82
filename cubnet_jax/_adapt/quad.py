"""Integration to a tolerance."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from .._base import checks, keys
from .._engine.advice import after_search
from .._engine.bound.evidence import Evidence
from .._engine.budget import Budget, check_evaluations
from .._engine.evaluator.fused import fused_evidence
from .._engine.host import Ledger
from .._engine.integrand import AnyMeasure, Integrand, trace
from .._engine.integrate import MAX_REPLICATES, check_confidence
from .._engine.result import Result, Status, warn_if_failed, with_status
from .._engine.rule import Rule, check_rule
from .._engine.sums.mesh import check_mesh, fit_for
from .._engine.tolerance import Tolerance, make_tolerance
from .._engine.work import Work
from .._loop.compiled import compiled_quad
from .._maps.learnt import total_cost
from .._nets.sobol import sobol
from .problem import Problem
from .processes import together
from .progress import progress_bar
from .rounds import converge
from .runner import RunFused, Runner
from .runs import Runs
from .schedule import Schedule
from .sizes import TRIAL_REPLICATES
from .stage import advice_for_unspent, advice_for_zeros
from .wide import converge_by_samples, is_wide


def quad(
    f: Callable[..., Any],
    dim: int,
    *,
    key: Array,
    args: tuple[Any, ...] = (),
    measure: AnyMeasure | None = None,
    log: bool = False,
    method: str = "auto",
    rule: Rule | None = None,
    rtol: Any = None,
    atol: Any = None,
    max_evaluations: float = 2**27,
    replicates: int = 32,
    confidence: float = 0.95,
    resume: Result | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Grow a rule until ``error <= max(atol, rtol * |value|)`` for every output.

    Works under ``jit``, ``vmap``, ``grad``, ``jvp`` and ``hessian``. Each member of a batch stops by itself, and each
    derivative is an integral that is grown to the same tolerance. If the budget or rounding stops it first, it returns
    its best result, with a status that says which. Arguments not listed are those of `integrate`.

    Parameters
    ----------
    method : {"auto", "compiled", "search"}
        ``"compiled"`` is one loop on the device, which grows a net or a Gauss product rule. ``"search"`` learns changes
        of variables and a net on the host, as `tune` does, and so needs far fewer evaluations at peaks, edges and
        poles. ``"auto"`` is the loop under a JAX transformation or with ``rule``. Else it is the search, which a cheap
        f is spared if Sobol' or a product rule meets the tolerance sooner.
    rule : Rule, optional
        From `tune` or an earlier `quad`. The loop keeps its changes of variables and learns no more. Its net, nodes
        and grid cannot grow, and give way to what can.
    rtol, atol : float, or floats in the structure of the output, optional
        They may be traced. One that is left out is 0. With neither, the tolerance is sqrt(eps) times the mean of
        ``|f|``: 1.5e-8 in float64 and 3.5e-4 in float32, in a form that an integral of zero can meet too. Under
        ``log=True``, ``rtol`` refers to the integral and ``atol`` to its logarithm.
    max_evaluations : int
        Never exceeded. It covers tuning and every run, as does ``Result.evaluations``; a gradient counts as three.
        The search for hidden peaks is in proportion to it. Each member of a batch, and each derivative, has as many.
    replicates : int
        Of the result; at least 2. Fewer save evaluations, but show a heavy tail less surely. A run may have more,
        to fill its budget or to meet the tolerance, and ``estimates`` are then means of equal shares of those.
    resume : Result, optional
        From an earlier call on the same integral. The search goes on from there, and its evaluations count as spent.
    progress : bool
        Show a bar that counts the digits that the search has gained towards the tolerance. Needs tqdm.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C in the search, after the best result so far is printed. The exception's ``result`` can be passed to
        ``resume``. The same goes for whatever a function from `from_numpy` raises.

    Returns
    -------
    Result
        Outside JAX's transformations it has a ``rule``, which `integrate` and `quad` take.

    Examples
    --------
    >>> res = cn.quad(lambda x: jnp.exp(x[0] * x[1]), 2, key=jax.random.key(0), rtol=1e-5)
    >>> res.success, round(float(res.value), 4)
    (True, 1.3179)
    >>> def area(a):
    ...     return cn.quad(lambda x: jnp.exp(a * x[0]), 1, key=jax.random.key(0), rtol=1e-9).value
    >>> jax.jit(jax.vmap(area))(jnp.array([0.0, 1.0])).round(8).tolist()
    [1.0, 1.71828183]
    """
    key, mesh, confidence = checks.prng_key(key), check_mesh(mesh), check_confidence(confidence)
    method = checks.choice("method", method, ("auto", "compiled", "search"))
    replicates = checks.integer("replicates", replicates, 2, MAX_REPLICATES, "A bound needs at least two.")
    learnt = resume.rule if isinstance(resume, Result) else rule
    frame = learnt.frame if isinstance(learnt, Rule) else None
    with Ledger() as ledger:
        integrand = trace(f, sobol(dim, 0).dim, checks.float_dtype(dtype), args, measure, log, frame)
    placed, rule, key, rtol, atol = fit_for(mesh, (integrand, rule, key, rtol, atol))
    integrand = placed._replace(frame=integrand.frame)
    tolerance, eager = make_tolerance(integrand, rtol, atol), checks.is_eager(key, integrand, rtol, atol, rule)
    if method == "compiled" or rule is not None or not eager:
        _check_compiled(method, rule, resume, progress, integrand.dim)
        least = ledger.calls + replicates * total_cost(rule.maps if rule else ())
        most = check_evaluations(max_evaluations, least, "One run takes that.") - ledger.calls
        with ledger.raising():
            result = compiled_quad(integrand, rule, key, tolerance, most, replicates, confidence, mesh)
        return warn_if_failed(result._replace(evaluations=ledger.calls) if ledger.used and eager else result)
    options = (max_evaluations, replicates, confidence, resume, progress, mesh)
    return warn_if_failed(_search(integrand, key, tolerance, ledger, method == "auto", *options))


def _search(
    integrand: Integrand,
    key: Array,
    tolerance: Tolerance,
    ledger: Ledger,
    hurried: bool,
    max_evaluations: float,
    replicates: int,
    confidence: float,
    resume: Result | None,
    progress: bool,
    mesh: Mesh | None,
) -> Result:
    """Learn and run rules from the host."""
    spent = _check_resume(resume, integrand)
    least, hint = spent + ledger.calls + replicates, "One run takes that."
    if resume is not None and resume.rule is not None:
        grid = resume.rule.surrogate.size * total_cost(resume.rule.maps) if resume.rule.surrogate else 0
        least += (TRIAL_REPLICATES << resume.rule.net.m) + grid + spent // 16
        hint = f"It includes the {spent:,} that resume has spent, and a check of its result."
    budget = Budget(check_evaluations(max_evaluations, least, hint), spent, ledger)

    def fused(rule: Rule, key_data: np.ndarray, work: Work) -> Evidence:
        return jax.device_get(fused_evidence(integrand, jax.device_get(rule), keys.from_data(key_data), work, mesh))

    def lead(fused: RunFused) -> Result:
        problem, wide = Problem(integrand, key, budget), is_wide(integrand)
        with progress_bar(progress) as report:
            runs = Runs(Runner(problem, replicates, confidence, fused, wide or mesh is not None), tolerance, report)
            try:
                with ledger.raising():
                    if resume is not None:
                        runs.resume(resume)
                    if wide:
                        converge_by_samples(runs, hurried)
                    else:
                        converge(Schedule(problem), runs, hurried)
            except BaseException as error:
                if isinstance(error, KeyboardInterrupt) or error is ledger.error:
                    _show_best(runs, error)
                raise
        return _final(runs)

    return together(mesh, lead, fused)


def _check_compiled(method: str, rule: Any, resume: Any, progress: Any, dim: int) -> None:
    """Refuse what the loop on the device cannot do."""
    if rule is not None and check_rule(rule).net.dim != dim:
        raise ValueError(f"rule is for {rule.net.dim} dimensions, and dim is {dim}. Pass a rule that was made for f.")
    if method == "search" and rule is not None:
        raise ValueError('rule is grown as it is, and method="search" learns a new one. Leave one of them out.')
    if method == "search":
        raise TypeError(
            'method="search" looks at values on the host, so it cannot run under jit, grad or vmap. Leave method out; '
            "or call tune(...) or quad(...) once outside, and pass its rule to quad or integrate inside."
        )
    for name, given, fix in (
        ("resume", resume is not None, "To keep what an earlier call has learnt, pass rule=resume.rule."),
        ("progress", progress, "Leave it out."),
    ):
        if given:
            raise TypeError(
                f"{name} needs the host, and quad is one loop on the device under jit, grad or vmap, with rule= and "
                f'with method="compiled". {fix}'
            )


def _check_resume(resume: Any, integrand: Integrand) -> int:
    """The evaluations that an earlier result has spent."""
    if resume is None:
        return 0
    if not isinstance(resume, Result) or resume.rule is None:
        raise TypeError(
            f"resume must be a Result from quad, which has a rule; got {type(resume).__name__} without one."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((resume.value, resume.log_evidence))]
    same_outputs = jax.tree.structure(resume.value) == integrand.traits.tree
    if resume.rule.net.dim != integrand.dim or not same_outputs or shapes != [out.shape for out in integrand.outputs]:
        raise ValueError(
            f"resume is the result of another integral, in {resume.rule.net.dim} dimensions with outputs {shapes}. "
            "Pass the same f, dim and measure, or leave resume out."
        )
    return resume.evaluations


def _final(runs: Runs) -> Result:
    """The best result, with the status that says why it is the last."""
    stage = runs.best
    assert stage is not None
    result, rule = stage.result._replace(evaluations=runs.budget.spent), stage.result.rule
    frame = jax.device_get(runs.problem.integrand.frame)
    result = result._replace(rule=rule and rule._replace(net=jax.device_put(rule.net), frame=frame))
    fields = ("value", "error", "stderr", "bias", "estimates", "log_evidence", "log_evidence_error", "_code")
    result = result._replace(**jax.device_put({name: getattr(result, name) for name in fields}))
    if stage.met:  # bias included
        return with_status(result, Status.OK)
    if not stage.trusted:
        return after_search(result, runs.problem.integrand)
    if (zeros := runs.zeros(stage)).any():
        return with_status(result, Status.ROUNDING_LIMIT, advice_for_zeros(stage, zeros))
    if stage.excess == 1:
        return with_status(result, Status.ROUNDING_LIMIT)
    return with_status(result, Status.BUDGET_EXHAUSTED, advice_for_unspent(stage, runs.budget))


def _show_best(runs: Runs, error: BaseException) -> None:
    if runs.best is not None:
        result = _final(runs)
        if result.status == Status.BUDGET_EXHAUSTED:
            result = with_status(result, result.status, "quad was interrupted before the tolerance was met.")
        vars(error)["result"] = result
        print(f"quad was interrupted. Its best result so far, which resume= takes:\n{result!r}", file=sys.stderr)
