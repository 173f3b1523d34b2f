"""Every name that we need of PyMC and PyTensor and that they do not promise to keep.

After an upgrade, tests/pymc_models/test_internals.py says which of them has moved or changed.
"""

from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.distributions.truncated import _truncated
from pymc.logprob.abstract import _icdf, _logcdf, _logprob
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import get_active_mode
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import (
    get_numba_type,
    numba_njit,
    register_funcify_and_cache_key,
)

register_default_transform = _default_transform.register
register_icdf = _icdf.register
register_logcdf = _logcdf.register
register_logp = _logprob.register
register_support_point = _support_point.register
register_truncated = _truncated.register
register_vectorized = _vectorize_node.register

__all__ = [
    "compile_numba_function_src",
    "get_active_mode",
    "get_numba_type",
    "numba_njit",
    "register_default_transform",
    "register_funcify_and_cache_key",
    "register_icdf",
    "register_logcdf",
    "register_logp",
    "register_support_point",
    "register_truncated",
    "register_vectorized",
]
