"""``quad(method="compiled")``: from the arguments to the loop, and from the loop to a result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._base import checks, random
from .._engine.bound.evidence import Terms
from .._engine.bound.regions import least_step
from .._engine.bound.rounding import rounding_of
from .._engine.bound.sampling import student
from .._engine.edges.heights import watched
from .._engine.integrand import Integrand
from .._engine.pullback import mapped
from .._engine.result import UNDERFLOW, Result, Status
from .._engine.rule import Rule
from .._engine.run import misfit_of, result_of, traits_under, underflows_in
from .._engine.sums import blocks
from .._engine.sums.mesh import spread
from .._engine.tolerance import Tolerance
from .._maps.learnt import Map, has_edge_map, reweights, total_cost
from .._nets.sobol import MAX_DIM
from .._tracing import lean_jit
from .integral import solve, solve_now
from .looks import plan_looks, spare_for_looks
from .nets import growing_net
from .rules import rule_of
from .task import Member, Options
from .tiles import SIDE

# The blocks of a rung are counted in 32 bits.
_MOST_EVALUATIONS = 2**38


def compiled_quad(
    base: Integrand,
    given: Rule | None,
    key: Array,
    tolerance: Tolerance,
    budget: int,
    replicates: int,
    confidence: float,
    mesh: Mesh | None,
) -> Result:
    """On checked arguments, without warning. Of a ``given`` rule it keeps the maps and what they leave unseen."""
    rule = Rule(growing_net(base.dim, 0, 1)) if given is None else given
    maps = tuple(one.for_any_net() for one in rule.maps)
    budget, cost = min(budget, np.iinfo(jnp.result_type(int)).max, _MOST_EVALUATIONS), total_cost(maps)
    spare = spare_for_looks(base, budget, cost * replicates)
    looks = plan_looks(base, maps, given is None, spare)
    options = Options(
        replicates=replicates,
        confidence=confidence,
        budget=(budget - sum(looks)) // cost,
        terms=_terms(base, maps, replicates, confidence),
        scramble="owen" if rule.scramble == "owen" else "lms",
        interlacing=min(rule.net.interlacing, MAX_DIM // base.dim),
        learns=given is None,
        platform=blocks.platform(mesh),
        mesh=mesh,
    )
    still, still_maps = lax.stop_gradient((base, maps)) if checks.is_traced((base, maps)) else (base, maps)
    member = Member(
        integrand=_under_maps(base, maps, looks.jumps > 0, spare),
        key=jax.random.key_data(random.child(key, 0)),
        tolerance=tolerance,
        rounding=rounding_of(base, rule._replace(maps=still_maps, nodes=None, surrogate=None, grid=None)),
        unseen=rule.unseen,
    )
    member, looked = looks.taken(member, still, still_maps, random.child(key, 1))

    if checks.is_eager(member):
        ending = solve_now(member, options)
        code, evaluations = _finished(still, *ending[:3], cost, looked)
        result = result_of(base.traits, ending.fields, code, int(evaluations), confidence)
        ending, frame = jax.device_get((ending, base.frame))
        return result._replace(rule=rule_of(ending, member, options, maps)._replace(frame=frame))
    if mesh is not None:  # The loop is traced only when it is compiled, and JAX looks for the devices before that.
        member = member._replace(key=spread(lambda _, key: key, None, member.key[None], mesh)[0])
    fields, *counts = solve(member, options)
    code, evaluations = _finished(still, fields, *counts, cost, looked)
    return result_of(base.traits, fields, code, None, confidence)._replace(_counted=evaluations)


def _terms(base: Integrand, maps: tuple[Map, ...], replicates: int, confidence: float) -> Terms:
    return Terms(
        t=student(replicates, confidence, reweights(maps)),
        t_anchors=student(SIDE, confidence),
        missable=None,
        resolution=0.0,
        rounding=None,
        least_step=least_step(base.traits, maps),
        misfit=misfit_of(base, maps),
        tolerated_bias=0.0,
        known=None,
    )


def _under_maps(base: Integrand, maps: tuple[Map, ...], searched: bool, spare: float) -> Integrand:
    """What the loop sums. It warns when a derivative lacks the motion of an edge."""
    inner, rest = watched(base, maps, spare)
    integrand, left = _mapped(inner, rest) if rest else inner, traits_under(base, maps, searched)
    traits = integrand.traits._replace(jumping=left.jumping, discrete=left.discrete, followed=has_edge_map(maps))
    return integrand._replace(traits=traits)


_mapped = lean_jit()(mapped)


@lean_jit(4)
def _finished(base: Integrand, fields: Any, code: Array, points: Array, cost: int, looked: Any) -> tuple[Array, Array]:
    """The code, after a look at entries that were zero at every point; and the evaluations of f itself."""
    empty = [(value == 0) & (stderr == 0) for value, _, stderr, *_ in lax.stop_gradient(fields)]
    underflows = underflows_in(base, empty) & (code != int(Status.NONFINITE))
    return jnp.where(underflows, UNDERFLOW, code), cost * points + looked
