"""The limit of a discretisation, as a sum of corrections."""
