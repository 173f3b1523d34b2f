"""The sampler: a compiled log posterior, NUTS, and moves between the posterior's modes.

`core.posterior_sampling` drives it. A *point* is a vector of constrained parameters, and a
*position* the same mixture in unconstrained coordinates.

The target
    specification         The data, priors and grids that define one posterior.
    log_posterior         Its log density and gradient at a position, compiled.
    narrow_bins           Surrogate likelihoods for many narrow bins, by the midpoint rule.
    reparametrization     Further changes of variable, for each chain.

The samplers, in the order in which `runs` tries them
    nuts                  The No-U-Turn sampler, run by nutpie through `nutpie_internals`.
    independence          Independence Metropolis–Hastings, from a mixture of Student t's.
    walnuts               NUTS with a step size that adapts within each orbit (WALNUTS).
    continuation          Its mass matrix and step size, adapted from an earlier run.
    modes                 Laplace approximations, and the jumps between modes that end every run.

Without draws
    normal_approximation  Approximate leave-one-out scores at the mode.

`chains`, `settings` and `memory` hold the samplers' types, their settings and a check of size.
"""
