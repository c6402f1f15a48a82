"""The changes of variables that `tune` learns."""
