"""Gives every sampler another stream of draws, as another processor would. See ../conftest.py.

Python imports a module of this name as it starts, so workers and commands get the same stream as
the test that started them. Each sampler is wrapped as it is imported, and none is imported early.
"""

import os
import sys
from functools import wraps
from importlib.machinery import PathFinder

SHIFT = 1000 * int(os.environ.get("KJBAYES_TEST_STREAM") or 0)


def with_later_generator(run_nuts):
    """The chains' seeds, and any runs that continue them, all come from this generator."""

    @wraps(run_nuts)
    def shifted(densities, settings, rng, **options):
        rng.random(SHIFT)
        rng.spawn(SHIFT)
        return run_nuts(densities, settings, rng, **options)

    return shifted


def with_later_seed(sample):
    @wraps(sample)
    def shifted(*arguments, **options):
        for name in ("seed", "random_seed"):
            if isinstance(options.get(name), int):
                options[name] ^= SHIFT
        return sample(*arguments, **options)

    return shifted


SAMPLERS = {
    "kjbayes.core.sampling.nuts": ("run_nuts", with_later_generator),
    "nutpie": ("sample", with_later_seed),
    "pymc": ("sample", with_later_seed),
}


class ShiftingFinder:
    @staticmethod
    def find_spec(name, path, target=None):
        if name not in SAMPLERS or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        run, (function, wrap) = spec.loader.exec_module, SAMPLERS[name]

        def run_and_wrap(module):
            run(module)
            setattr(module, function, wrap(getattr(module, function)))

        spec.loader.exec_module = run_and_wrap
        return spec


sys.meta_path.insert(0, ShiftingFinder)
