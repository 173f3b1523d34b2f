import ctypes

import numpy as np

import kjbayes as kj
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.specification import ModelSpecification
from tests.results.warning_patterns import LACK_OF_FIT
from tests.support import allowing

# Patterns for `allowing`.
SHORT_RUN = ("R-hat is", "effective sample size", "divergences", "depth limit")
REDUNDANT = ("may be empty", "may duplicate")


def allowing_lack_of_fit(function, *arguments, **options):
    """Call it where the data need not follow the mixture. Any other warning fails the test."""
    with allowing(LACK_OF_FIT):
        return function(*arguments, **options)


def specification_of(data, family, components, variation):
    space, priors = ParameterSpace.named(family, components), kj.Priors()
    optima = search(Likelihood.of(data), space, priors, 0)
    return ModelSpecification.at_mode(data, space, priors, variation, optima)


def evaluate(density, position):
    """A `CompiledDensity`'s value and gradient, called as nutpie calls it."""
    function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)
    position, gradient, value = np.array(position), np.empty(len(position)), np.empty(1)
    arrays = (position, gradient, value, density.data)
    assert function(density.address)(len(position), *(x.ctypes.data for x in arrays)) == 0
    return value[0], gradient
