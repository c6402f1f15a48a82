"""Changes of variables: measures, the normal quantile, and the maps that `tune` learns."""
