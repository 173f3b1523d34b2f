"""The family and the number of components of a regression, for "auto"."""

from scipy.special import chdtrc

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.inference import sample
from kjbayes.regression.fitting.events import event_posterior
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.alerts import collecting

# Of the likelihood-ratio test that keeps a larger mixture.
_SIGNIFICANCE = 0.01


def chosen_space(
    design: Design, family: str, components: int | str, priors: RegressionPriors, seed: int
) -> ParameterSpace:
    """What `sample` chooses for the pooled rows, less any component that a term explains away."""
    few = design.dataset.rows.are_few
    pooled = design.events.pooled(96) if few else design.rows.pooled()
    with collecting():  # the regression makes its own checks
        options = {"family": family, "priors": priors.mixture, "progressbar": False}
        space = sample(pooled, components, seed=seed, **options).space  # type: ignore[arg-type]
    if components != "auto" or not few or not len(design.centre):
        return space

    def fitted(candidate: ParameterSpace) -> tuple[float, int]:
        """The log-likelihood at the mode, and the number of parameters that are not pooled."""
        posterior, mode = event_posterior(design, candidate, priors, seed)
        effects = len(design.centre) * (2 * candidate.components - 1)
        return posterior.log_likelihood(mode.vector), candidate.free_parameters + effects

    # Two treatments that each head one way look like two components until they are told apart.
    most, parameters = fitted(space)
    for size in range(1, space.components):
        value, fewer = fitted(smaller := ParameterSpace(space.family, size))
        if chdtrc(parameters - fewer, max(2 * (most - value), 0)) > _SIGNIFICANCE:
            return smaller
    return space
