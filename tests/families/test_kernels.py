"""Each family's kernels against its plain formulas, as `families/base.py` specifies them."""

import ctypes

import numpy as np
import pytest

from kjbayes.core.families import FAMILIES

pytestmark = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)

COORDINATES = np.array([7.0, 0.6, -0.4])
ANGLES = np.array([0.1, 0.7, 3.0, 6.0])
EDGES = np.array([-1.0, 0.5, 0.6, 2.0, 5.0])


def call(kernel, *arguments):
    doubles = ctypes.POINTER(ctypes.c_double)
    passed = [x.ctypes.data_as(doubles) if isinstance(x, np.ndarray) else x for x in arguments]
    return kernel().ctypes(*passed)


def derivatives(function, x):
    """Central differences, with a row for each entry of x."""
    steps = 1e-6 * np.eye(len(x))
    return np.array([(function(x + step) - function(x - step)) / 2e-6 for step in steps])


def parameters(family, coordinates):
    return np.array(family.from_coordinates(np, *coordinates[: len(family.parameters)]))


def test_the_kernel_gives_densities_bin_probabilities_and_their_derivatives(family):
    def plain(coordinates):
        params = parameters(family, coordinates)[:, None]
        factor, exponent = family.density(np, ANGLES, *params)
        density = factor if exponent is None else factor * np.exp(exponent)
        return np.append(density, family.arc(np, EDGES[:-1], EDGES[1:], *params))

    grid = np.concatenate([np.cos(ANGLES), np.sin(ANGLES), np.cos(EDGES), np.sin(EDGES), EDGES])
    out = np.full((4, len(ANGLES) + len(EDGES) - 1), np.nan)
    width = call(family.kernel, COORDINATES, grid, out, len(ANGLES), len(EDGES))

    rows = len(family.parameters)
    np.testing.assert_allclose(out[0], plain(COORDINATES))
    np.testing.assert_allclose(out[1 : rows + 1], derivatives(plain, COORDINATES)[:rows], atol=1e-7)
    assert np.isfinite(out).all()
    assert call(family.kernel, COORDINATES, grid, out, 0, 0) == width > 0


def test_the_coordinate_kernel_inverts_from_coordinates(family):
    rows = len(family.parameters)
    params = parameters(family, COORDINATES)
    values = np.zeros(3)
    values[:rows] = params
    jacobian = np.eye(2)
    call(family.coordinate_kernel, values, jacobian)

    expected = derivatives(lambda x: np.array(family.to_coordinates(*x)), params).T
    np.testing.assert_allclose(values[:rows], COORDINATES[:rows])
    np.testing.assert_allclose(jacobian[: rows - 1, : rows - 1], expected[1:, 1:], atol=1e-7)


def test_the_mode_kernel_gives_the_modes_offset_and_its_derivatives(family):
    def plain(coordinates):
        _, *shape = parameters(family, coordinates)
        return family.mode_offset(np, *shape)

    gradient = np.zeros(2)
    offset = call(family.mode_kernel, COORDINATES, gradient) if family.mode_kernel else 0.0
    assert offset == pytest.approx(plain(COORDINATES))
    np.testing.assert_allclose(gradient, derivatives(plain, COORDINATES)[1:], atol=1e-7)
