"""Mixtures whose components move and change in volume with covariates.

For a row of the data (a day or an event) with the covariates x, the intensity at the angle θ is

    λ(θ; x) = Σ_k V_k(x) [(1 − u) f_k(θ − μ_k(x)) + u / 2π],
    μ_k(x) = μ̄_k + x′a_k,        log V_k(x) = log V̄_k + x′b_k.

All rows share the shapes f_k and the uniform's share u. A grouping factor, as in ``(1 | group)``,
adds normal random intercepts to each μ_k and each log V_k. Each value of `by` is a *stratum*, which
is fitted by itself. docs/regression-method.md has the priors and the measured accuracy.

A call of `regress` goes through
    regress         the public function
    inputs/         from data, covariates and a formula to a design for each stratum
    sampling        the choice of likelihood, and the sampling of one stratum
    fitting/        the likelihoods, the mode and NUTS
    submodels/      each stratum's draws, with its corrected curve, checks and scores
    fit             `Regression`, the result

What the result can be asked
    conditions      the values given to `at`
    counterfactual_curve, day   the curve under those conditions, and `Day`
    contrasts       each term as a change between two rows of the design
    changes         average marginal effects of those on the total, the peaks and any window
    effects         the mixture's coefficients
    tables, plots, predictive   what is shown
    scores, samples             for `kj.compare`, and for the test of `kj.overlap`
    variables, pymc_model, storage   for ArviZ, PyMC and files
"""
