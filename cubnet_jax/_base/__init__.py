"""Checks, the pytree base, display, bits, GF(2) and random words. Imports no other package."""
