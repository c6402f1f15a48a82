"""All that reads or rewrites a jaxpr, behind the names below.

This is the only package that uses ``jax.core`` and ``jax.extend``. JAX's compatibility policy covers neither,
so a new JAX can break the library here and should not elsewhere.
"""

from .caches import kept
from .compiling import integrand_jit, lean_jit, search_jit
from .coordinates import parted
from .cost import calls_host, is_streamed, live_entries, operations
from .integers import keeps_integers
from .logs import count_terms, hides_terms, log_magnitudes, log_terms, may_underflow
from .loops import with_grouped_steps
from .members import MemberTask, for_members
from .primals import differentiated
from .program import Traced, assumes_smoothness, capture, for_derivatives, traces, unasserted
from .remesh import on_current_mesh
from .reverse import remade
from .rules import any_derivative
from .slopes import with_all_slopes, with_finite_slopes
from .staging import Demand, on_demand
from .switches import Group, is_singular, layout, overruled, probed, switches
from .unswitch import unswitched
from .vectorize import evaluate, is_fusible

__all__ = [
    "Demand",
    "Group",
    "MemberTask",
    "Traced",
    "any_derivative",
    "assumes_smoothness",
    "calls_host",
    "capture",
    "count_terms",
    "differentiated",
    "evaluate",
    "for_derivatives",
    "for_members",
    "hides_terms",
    "integrand_jit",
    "is_fusible",
    "is_singular",
    "is_streamed",
    "keeps_integers",
    "kept",
    "layout",
    "lean_jit",
    "live_entries",
    "log_magnitudes",
    "log_terms",
    "may_underflow",
    "on_current_mesh",
    "on_demand",
    "operations",
    "overruled",
    "parted",
    "probed",
    "remade",
    "search_jit",
    "switches",
    "traces",
    "unasserted",
    "unswitched",
    "with_all_slopes",
    "with_finite_slopes",
    "with_grouped_steps",
]
