"""Variation between days, and a mixture's lack of fit. `sample`, `regress` and `traffic` use these.

Days as clusters
    cluster_robust      The adjusted likelihood of `variation="days"` (after Chandler and Bate).
    prediction          New days, by a bootstrap of the observed days' residuals.

Lack of fit
    residuals           Observed and expected counts by day and bin, which the next three take.
    goodness_of_fit     Parametric and wild cluster bootstrap tests.
    bootstrap           The Bayesian bootstrap of bin totals.
    discrepancy         A Gaussian process model discrepancy, by the weighted Bayesian bootstrap.
    discrepancy_prior   Its hyperparameters, weighted on a grid by their restricted likelihood.
    resolution          A caveat for peaks that are narrower than the bins.

Draws of a distribution on the circle
    curves              The interfaces that answers take, and draws of a mixture.
    cell_curve          Draws that are known by their shares of five-minute cells.
    interpolation       From bin totals to cells, by an area-preserving spline.

Series of days, for regression and imputation
    student_t           A multivariate Student t with missing values, fitted by EM.
    day_noise           That t as the noise of a regression, with robustness weights.
    bin_correction      A ridge quasi-Poisson GLM in each bin, fitted by IRLS.
    autocorrelation     White noise plus AR(1) terms, by the debiased Whittle likelihood.
    sandwich            The parametric HAC covariance of a regression's score.
"""
