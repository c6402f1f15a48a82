"""Running a rule: streamed sums, the error bound and the result."""
