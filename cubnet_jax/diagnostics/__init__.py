"""Exact GF(2) diagnostics of a net: ranks, recovery, t-values and dual weights.

They run on the host, outside ``jit``. Coordinates count from 0. Ranks and t-values are the same for a net
and for any scrambling of it.
"""

from ._dual import least_dual_weight, retained_dual
from ._recovery import Recovery, is_full_grid, largest_p, least_m, pair_ranks, projection_rank, recovery
from ._t_values import Certificate, certificate, pair_t_values, t_value

__all__ = [
    "Certificate",
    "Recovery",
    "certificate",
    "is_full_grid",
    "largest_p",
    "least_dual_weight",
    "least_m",
    "pair_ranks",
    "pair_t_values",
    "projection_rank",
    "recovery",
    "retained_dual",
    "t_value",
]
