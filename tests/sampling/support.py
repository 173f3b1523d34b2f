import ctypes

import numpy as np

import kjbayes as kj
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.alerts import collecting


def allowing_misfit(function, *arguments, **options):
    """Call it where the data need not follow the mixture. Any other warning fails the test."""
    with collecting() as given:
        result = function(*arguments, **options)
    assert [text for text in given if not text.startswith("The mixture misplaces")] == []
    return result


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
