"""Facts about f: its peaks, poles, rare events, far tails and slopes, and the samples that have been taken of it."""
