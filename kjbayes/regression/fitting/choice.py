"""The family and the number of components of a regression, for "auto".

It starts from what `sample` chooses for the pooled rows. For events, it then takes the smallest
mixture that a likelihood-ratio test does not reject against that one. The χ² reference (Wilks 1938,
Ann. Math. Statist.) does not strictly hold between mixtures, so this is a rule of thumb.
"""

from typing import Literal, cast

from scipy.special import chdtrc

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.inference import sample
from kjbayes.regression.fitting.events import POOLED_BINS, event_posterior
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.alerts import collecting

# Of the likelihood-ratio test that keeps a larger mixture.
_TEST_SIZE = 0.01


def chosen_space(
    design: Design, family: str, components: int | str, priors: RegressionPriors, seed: int
) -> ParameterSpace:
    """What `sample` chooses for the pooled rows, less any component that a term explains away."""
    few = design.dataset.rows.are_few
    pooled = design.events.pooled(POOLED_BINS) if few else design.rows.pooled()
    with collecting():  # the regression makes the checks that matter
        pooled_fit = sample(
            pooled,
            cast(int | Literal["auto"], components),
            family=family,
            priors=priors.mixture,
            seed=seed,
            progressbar=False,
        )
    space = pooled_fit.space
    fixed_columns = len(design.centre)
    if components != "auto" or not few or not fixed_columns:
        return space

    def fitted(candidate: ParameterSpace) -> tuple[float, int]:
        """The log-likelihood at the mode, and the number of parameters but random effects."""
        posterior, mode = event_posterior(design, candidate, priors, seed)
        coefficients = fixed_columns * (2 * candidate.components - 1)
        return posterior.log_likelihood(mode.vector), candidate.free_parameters + coefficients

    # Two treatments that each head one way look like two components until they are told apart.
    full_value, full_parameters = fitted(space)
    for size in range(1, space.components):
        smaller = ParameterSpace(space.family, size)
        value, parameters = fitted(smaller)
        statistic = max(2 * (full_value - value), 0)
        p_value = chdtrc(full_parameters - parameters, statistic)
        if p_value > _TEST_SIZE:
            return smaller
    return space
