"""The posterior of a regression: its likelihood, its mode, and its sampling.

With the intensity λ(θ; x) of `kjbayes.regression`, the likelihood is one of these:

    events        Π_i λ(θ_i; x_i) / ∫ λ(θ; x_i) dθ, integrated over the time that was observed
    few counts    the same, times a negative binomial for the number of events in each day
    many counts   ϑ̂ ~ N(ϑ, H⁻¹ J H⁻¹), where ϑ̂ is a robust quasi-Poisson estimate of the parameters

Rows that share all their covariates make one *covariate pattern* (a "cell" of `Design`). A *vector*
holds the model's parameters, with logs and logits for those that are bounded. A *position* is the
same in the whitened coordinates in which NUTS moves.

The parameters
    parameters            the layout of a vector, and the priors
The Poisson process likelihood
    likelihood            the data by covariate pattern, and the log posterior as Python calls it
    compiled_likelihood   its kernel, with `bins`, `bin_terms`, `sparse` and `packed`
    density               the compiled prior, and the log posterior of a position
The search for the mode
    starts, mode          starting values; damped Newton steps and the Laplace approximation
    choice                the family and the number of components, for "auto"
Each kind of data
    events                the exact posterior of the events' times
    rate, rate_density    the negative binomial regression of their daily number
    counts, resolution    the robust quasi-Poisson estimate, and its limit on narrow components
    normal                the normal likelihood of that estimate
Sampling
    coordinates           the map from positions to vectors
    nuts_runs             NUTS, and its continuation by WALNUTS
"""
