"""``quad(method="compiled")``: from a rule to the loop, and from the loop to a result."""

import math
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
from .._engine.edges import plateaus
from .._engine.edges.heights import jump_cost, jump_heights, watched
from .._engine.integrand import Integrand
from .._engine.pullback import mapped
from .._engine.result import UNDERFLOW, Result, Status
from .._engine.rule import Rule
from .._engine.run import result_of, traits_under, underflows_in
from .._engine.sums import blocks
from .._engine.sums.mesh import spread
from .._engine.tolerance import Tolerance
from .._engine.work import is_costly
from .._maps.learnt import Map, has_edge_map, reweights, total_cost
from .._maps.rotation import WIDENED, Rotation
from .._nets.gauss import MAX_WEIGHTED_P, gaussian_nodes, legendre_nodes
from .._nets.net import grid_net
from .._nets.sobol import MAX_DIM
from .._tracing import lean_jit
from .integral import solve, solve_now
from .loop import Ending
from .nets import FIRST_RUNG, growing_net
from .peaks import find_peaks, peak_evaluations
from .task import Member, Options
from .tiles import SIDE

# The looks for jumps and beyond plateaus may take this share of the budget.
_LOOKS_SHARE = 1 / 4
# The blocks of a rung are counted in 32 bits.
_MOST_EVALUATIONS = 2**38


def compiled_quad(
    base: Integrand,
    rule: Rule | None,
    key: Array,
    tolerance: Tolerance,
    budget: int,
    replicates: int,
    confidence: float,
    mesh: Mesh | None,
) -> Result:
    """On checked arguments, without warning."""
    maps = () if rule is None else tuple(one.for_any_net() for one in rule.maps)
    budget, cost = min(budget, np.iinfo(jnp.result_type(int)).max, _MOST_EVALUATIONS), total_cost(maps)
    spare = min(int(_LOOKS_SHARE * budget), budget - cost * replicates, FIRST_RUNG if is_costly(base) else math.inf)
    for_jumps, for_plateaus = _looks(base, maps, spare)
    for_peaks = 0 if rule is not None else peak_evaluations(base)
    for_peaks = for_peaks if for_jumps + for_plateaus + for_peaks <= spare else 0
    traits = traits_under(base, maps, for_jumps > 0)._replace(followed=has_edge_map(maps))
    terms = Terms(
        t=student(replicates, confidence, reweights(maps)),
        t_anchors=student(SIDE, confidence),
        missable=None,
        resolution=0.0,
        rounding=None,
        least_step=least_step(base.traits, maps),
        misfit=max((one.misfit for one in maps), default=0.0),
        tolerated_bias=0.0,
        known=None,
    )
    options = Options(
        replicates=replicates,
        confidence=confidence,
        budget=(budget - for_jumps - for_plateaus - for_peaks) // cost,
        terms=terms,
        scramble="owen" if rule is not None and rule.scramble == "owen" else "lms",
        interlacing=1 if rule is None else min(rule.net.interlacing, MAX_DIM // base.dim),
        learns=rule is None,
        platform=blocks.platform(mesh),
        mesh=mesh,
    )
    known = Rule._build(net=None, nodes=None, scramble="lms", maps=maps)
    fixed, still = lax.stop_gradient((base, maps)) if checks.is_traced((base, maps)) else (base, maps)
    integrand = _mapped(*watched(base, maps, spare)) if maps else watched(base, maps, spare)[0]
    own = integrand.traits
    member = Member(
        integrand=integrand._replace(
            traits=own._replace(jumping=traits.jumping, discrete=traits.discrete, followed=traits.followed)
        ),
        key=jax.random.key_data(random.child(key, 0)),
        tolerance=tolerance,
        rounding=rounding_of(base, known._replace(maps=still)),
        unseen=None if rule is None else rule.unseen,
        jumps=jump_heights(fixed, still, [], random.child(key, 1)) if for_jumps else None,
        rises=plateaus.all_rises(fixed) if for_plateaus else None,
    )
    ending, looks = None, for_jumps + for_plateaus
    if for_peaks:
        peaks = find_peaks(fixed, random.child(key, 2))
        member, looks = member._replace(unseen=peaks.regions, curvature=peaks.curvature), looks + peaks.evaluations
    if checks.is_eager(member):
        ending = solve_now(member, options)
        fields, code, evaluations = ending[:3]
    else:
        if mesh is not None:  # The loop is traced only when it is compiled, and JAX looks for the devices before that.
            member = member._replace(key=spread(lambda _, key: key, None, member.key[None], mesh)[0])
        fields, code, evaluations = solve(member, options)
    code, evaluations = _finished(fixed, fields, code, evaluations, cost, looks)
    result = result_of(base.traits, fields, code, None, confidence)
    if ending is None:
        return result._replace(_counted=evaluations)
    return result._replace(
        evaluations=int(evaluations), rule=_rule_of(jax.device_get(ending), member, options, rule, maps)
    )


def _looks(base: Integrand, maps: tuple[Map, ...], spare: float) -> tuple[int, int]:
    """Evaluations for the search for jumps, and for a look beyond plateaus.

    The heights of jumps need the units of a run, so a scaled integrand goes without. Its range then stands for them.
    """
    for_jumps = jump_cost(base, maps) if base.traits.may_jump and not base.traits.scaled else 0
    for_jumps = for_jumps if for_jumps <= spare else 0
    return for_jumps, plateaus.POINTS if any(plateaus.kinked(base)) and for_jumps + plateaus.POINTS <= spare else 0


_mapped = lean_jit()(mapped)


@lean_jit(4)
def _finished(
    base: Integrand, fields: Any, code: Array, evaluations: Array, cost: int, looks: int
) -> tuple[Array, Array]:
    """The code, with a look at entries that were zero at every point; and the evaluations of f itself."""
    empty = [(value == 0) & (stderr == 0) for value, _, stderr, *_ in lax.stop_gradient(fields)]
    underflows = underflows_in(base, empty) & (code != int(Status.NONFINITE))
    return jnp.where(underflows, UNDERFLOW, code), cost * evaluations + looks


def _rule_of(ending: Ending, member: Member, options: Options, given: Rule | None, maps: tuple[Map, ...]) -> Rule:
    """For `integrate`. A grid becomes the least one on nodes that is no coarser."""
    integrand, directions = member.integrand, ending.directions
    dim, cost = integrand.dim, total_cost(maps)
    if ending.rotated and directions.left is not None:
        maps = (*maps, Rotation._build(left=directions.left, right=directions.right, widths=np.ones(min(WIDENED, dim))))
    if np.any(ending.orders) and cost == 1:
        orders = np.pad(ending.orders, (0, dim - len(ending.orders)), constant_values=1)
        orders = orders if directions.places is None else orders[directions.places]
        digits = [(order - 1).bit_length() for order in orders.tolist()]
        if integrand.traits.gaussian:
            digits = [min(p, MAX_WEIGHTED_P) for p in digits]
            nodes = [gaussian_nodes(max(p, 1), weighted=p > 1) for p in digits]
        else:
            nodes = [legendre_nodes(max(p, 1)) for p in digits]
        rule = Rule(grid_net([max(digits[0], 1), *digits[1:]]), nodes, "shift")
    else:
        m = (int(ending.points) * cost - 1).bit_length()
        rule = Rule(jax.device_put(growing_net(dim, m, options.interlacing)), None, options.scramble)
    return rule._replace(maps=maps, unseen=None if given is None else given.unseen)
