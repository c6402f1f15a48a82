"""Maps onto peaks and singular faces."""
