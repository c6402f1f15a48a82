"""The error bound and the status, from what a run saw.

``error_budget`` has the formula. Its parts come from ``sampling`` and ``tails``; ``lines`` and ``bias``; ``rounding``;
and ``regions`` and ``known``. ``verdict`` puts them together for a run.
"""
