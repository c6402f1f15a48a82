"""The error bound and the status, from what a run saw."""
