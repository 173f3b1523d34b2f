"""What users put in PyMC models: distributions, priors, observed data and the model of `sample`.

The public calls are in `distributions`, `prior`, `observed` and `model`. An observed variable takes
its log-likelihood from `likelihoods`, which builds it from the graphs of `mixture_terms`. On the
Numba back end, `fused` evaluates those by the kernels of `compiled_terms`.
"""
