"""What is asked of a model beside its mean: quantiles, samples, sensitivities, the limit of a discretisation."""
