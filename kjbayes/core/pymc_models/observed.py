"""`observe`: events or counts as an observed variable in a user's PyMC model."""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import Mode
from pytensor.graph import Apply, Op, Variable
from pytensor.raise_op import CheckAndRaise

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.families import Family, family_named
from kjbayes.core.families.base import Tensor
from kjbayes.core.pymc_models import internals
from kjbayes.core.pymc_models.likelihoods import EachBin, EachDay, EachEvent, ObservedForm
from kjbayes.core.pymc_models.mixture_terms import MixtureTensors
from kjbayes.core.pymc_models.random_variables import CircularMixtureRV, doubles, mixture_rules
from kjbayes.utils.units import Array

# Up to here, the draws × events matrices of a run of 4,000 draws take 160 MB each.
MOST_SINGLE_EVENTS = 5000


def observe(
    name: str,
    data: Observations | ArrayLike,
    family: str = "kato-jones",
    *,
    dims: str | Sequence[str] | None = None,
    **params: Any,
) -> Tensor:
    """Add events or counts to the current PyMC model, as observations of a mixture.

    The likelihood is that of `sample` with ``variation="none"``: it allows for bins, rounding, gaps
    and exposure, and many events are compressed, to within 0.01 of their whole log-likelihood.
    That of events is of a density per radian, rounded or not.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    data : Events, Counts or array_like
        A plain array is taken as angles in radians, or as datetimes.
    family : str
        See `Mixture`.
    dims : str or sequence of str, optional
        Names for the variable's axes. By default `name` with "_event", "_day" or "_bin".
    **params : tensor_like
        The family's parameters and `weights`, as for `CircularMixture`. Each has shape (m,), or
        (rows, m) with a row for each day of counts or each event, and they may be mixed. A
        Kato–Jones mixture has m + 1 weights, of which the last is the uniform's.

    Returns
    -------
    TensorVariable
        The observed variable. Its pointwise log-likelihood runs along its first axis. It holds

        - each angle in radians, for up to 5,000 events or for parameters with rows;
        - the counts by day and bin, with 0 in gaps, for counts with several rows;
        - otherwise each bin's total, as in ``data.binned()`` for events.

    Warns
    -----
    FitWarning
        While sampling, if draws are too sharp for the finest grid. The events themselves are
        then used, which is exact but slow.

    Examples
    --------
    >>> import pymc as pm
    >>> import kjbayes as kj
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 2, 1)
    ...     rho = pm.Beta("rho", 2, 2)
    ...     y = kj.observe("y", [1.9, 2.0, 2.4], "wrapped-cauchy", mu=mu, rho=rho, weights=1)
    """
    pm.modelcontext(None)  # Raises outside a model.
    if isinstance(data, Variable):
        raise TypeError(
            "kj.observe reduces its data once, so it cannot take pm.Data or another tensor. Pass "
            "the values themselves, or give observed= to kj.CircularMixture or kj.KatoJonesMixture."
        )
    data = as_observations(data)
    mixture = mixture_tensors(family_named(family), params)
    form = _form_for(data, mixture)
    dims = dims or [f"{name}_{axis}" for axis in form.coords]
    return add_observed(name, form, mixture, dims)


def _form_for(data: Observations, mixture: MixtureTensors) -> ObservedForm:
    rows = len(data.counts) if isinstance(data, Counts) else data.n
    _check_rows(data, mixture, rows)
    if isinstance(data, Counts):
        return EachDay(data) if rows > 1 else EachBin(data, data)
    if mixture.by_row or data.n <= MOST_SINGLE_EVENTS:
        return EachEvent(data)
    return EachBin(data, data.binned())


def _check_rows(data: Observations, mixture: MixtureTensors, rows: int) -> None:
    names = (*mixture.family.parameters, "weights")
    matrices = (*mixture.values, mixture.weights)
    for name, matrix in zip(names, matrices, strict=True):
        given = matrix.type.shape[0]
        if given in (1, rows):
            continue
        noun = "rows of counts" if isinstance(data, Counts) else "events"
        message = (
            f"{name} has {given:,} rows, for {rows:,} {noun}. Give a row for each, or one value a "
            "component for all."
        )
        if isinstance(data, Events) and given == data.n_days:
            message += " For a row a day, observe data.binned(96)."
        raise ValueError(message)


def mixture_tensors(family: Family, params: dict[str, Any]) -> MixtureTensors:
    """The parameters as matrices of known shapes, since compiled code checks no bounds."""
    names = (*family.parameters, "weights")
    if set(params) != set(names):
        raise TypeError(
            f"A {family.name} mixture takes {', '.join(names)}, "
            f"but got {', '.join(params) or 'none'}."
        )
    tensors = [pt.atleast_2d(doubles(params[name])) for name in names]
    shapes = _shapes(tensors)

    *widths, parts = (shape[-1] for shape in shapes)
    components = parts - 1 if family.has_uniform else parts
    widths_agree = set(widths) <= {1, components}
    are_matrices = all(len(shape) <= 2 for shape in shapes)
    if components < 1 or not widths_agree or not are_matrices:
        raise _shape_error(family, params, dict(zip(names, shapes, strict=True)))

    *matrices, weights = map(_with_fixed_shape, names, tensors, shapes)
    values = []
    for matrix, (rows, _) in zip(matrices, shapes[:-1], strict=True):
        if matrix.type.shape[1] != components:
            matrix = pt.repeat(matrix, components, axis=1)
        values.append(pt.specify_shape(matrix, (rows, components)))
    return MixtureTensors(family, values, weights)


def _shape_error(
    family: Family, params: dict[str, Any], shapes: dict[str, tuple[int, ...]]
) -> ValueError:
    descriptions = []
    for name, shape in shapes.items():
        # Report the shape as given, without the axes that made it a matrix.
        added_axes = max(2 - pt.as_tensor(params[name]).ndim, 0)
        descriptions.append(f"{name} {shape[added_axes:]}")
    given = ", ".join(descriptions)
    uniform = ", and weights one more for the uniform" if family.has_uniform else ""
    return ValueError(
        f"The shapes are {given}. Each needs an entry a component on its last axis{uniform}: "
        "(m,) or (rows, m). For one component with a value a row, write mu[:, None]."
    )


def _with_fixed_shape(name: str, matrix: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`pm.set_data` may change a parameter's values, but not its number of rows."""
    if matrix.type.shape[0] is None:
        check = CheckAndRaise(
            ValueError,
            f"kj.observe was given {shape[0]:,} rows of {name}, and its data are fixed, so "
            "pm.set_data must keep that number. To predict for other rows, pass the parameters "
            "to a new kj.CircularMixture or kj.KatoJonesMixture, and sample that variable.",
        )
        # PyTensor would move a check of the shape ahead of this one, but not a reshape.
        checked: Tensor = check(matrix, pt.eq(matrix.shape[0], shape[0]))
        return checked.reshape(shape)
    return pt.specify_shape(matrix, shape)


def _shapes(tensors: list[Tensor]) -> list[tuple[int, ...]]:
    """A variable with `dims` has no fixed shape, so shapes are worked out from the model's."""
    if not any(None in tensor.type.shape for tensor in tensors):
        return [tensor.type.shape for tensor in tensors]
    mode = Mode("py", "fast_compile").including("ShapeOpt", "infer_shape")
    evaluate = pytensor.function([], [tensor.shape for tensor in tensors], mode=mode)
    return [tuple(shape.tolist()) for shape in evaluate()]


def add_observed(
    name: str, form: ObservedForm, mixture: MixtureTensors, dims: str | Sequence[str]
) -> Tensor:
    """Register the variable, and any of its `dims` that the current model lacks."""
    model = pm.modelcontext(None)
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(dims) != len(form.coords):
        raise ValueError(
            f"dims={dims!r} must name the axes of these data, which are {tuple(form.coords)}."
        )
    for dim, labels, size in zip(dims, form.coords.values(), form.observed.shape, strict=True):
        if dim not in model.dim_lengths:
            model.add_coord(dim, labels, length=size)
            continue
        along_dim = pt.empty((model.dim_lengths[dim],))
        (known,) = _shapes([along_dim])[0]
        if known != size:
            raise ValueError(f"The model's {dim!r} has {known:,} entries, but the data {size:,}.")

    variable = ObservedMixtureRV.of(form, mixture)
    return model.register_rv(variable, name, observed=pt.constant(form.observed), dims=dims)


class _Replicate(Op):
    """A form's replicate, from a seed and the parameters. NumPy draws it, so nothing compiles."""

    def __init__(self, form: ObservedForm, family: Family) -> None:
        self.form = form
        self.family = family

    def make_node(self, *inputs: Tensor) -> Apply[Any]:
        observed = self.form.observed
        replicate = pt.tensor(dtype=observed.dtype.name, shape=observed.shape)
        return Apply(self, inputs, [replicate])

    def draw(self, inputs: Sequence[Any]) -> Array:
        seed, *values, weights = inputs
        params = dict(zip(self.family.parameters, values, strict=True)) | {"weights": weights}
        for text, holds in mixture_rules(self.family, values, weights).items():
            if not holds.all():
                raise ValueError(f"No data can be drawn unless {text}. Check the priors.")
        rng = np.random.default_rng(int(seed))
        drawn = self.form.draw(self.family, params, rng)
        return drawn.astype(self.form.observed.dtype)

    def perform(self, node: Apply[Any], inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = self.draw(inputs)


@internals.register_funcify_and_cache_key(_Replicate)
def _replicate_on_numba(op: _Replicate, node: Apply[Any], **_: Any) -> tuple[Any, None]:
    # PyTensor would do the same by default, with a warning that users could do nothing about.
    output_type = internals.get_numba_type(node.outputs[0].type)
    draw = op.draw

    def replicate(*inputs):  # type: ignore[no-untyped-def]
        with numba.objmode(drawn=output_type):
            drawn = draw(inputs)
        return drawn

    return internals.numba_njit(replicate), None


class ObservedMixtureRV(SymbolicRandomVariable):
    """A whole data set from a mixture. Its inputs are the family's parameters, then the weights."""

    name = "observed_mixture"

    def __init__(self, *args: Any, form: ObservedForm, family: Family, **kwargs: Any) -> None:
        self.form = form
        self.family = family
        self._print_name = CircularMixtureRV.print_name(family)
        super().__init__(*args, **kwargs)

    @classmethod
    def of(cls, form: ObservedForm, mixture: MixtureTensors) -> Tensor:
        params = [*mixture.values, mixture.weights]
        rng = pt.random.shared_rng(seed=None)
        inputs = [param.type() for param in params]
        next_rng, seed = pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)
        replicate = _Replicate(form, mixture.family)(seed, *inputs)

        input_dims = ",".join(f"(rows{k},columns{k})" for k in range(len(params)))
        output_dims = ",".join(form.coords)
        op = cls(
            inputs=[rng, *inputs],
            outputs=[next_rng, replicate],
            form=form,
            family=mixture.family,
            extended_signature=f"[rng],{input_dims}->[rng],({output_dims})",
        )
        return op(rng, *params)


@internals.register_logp(ObservedMixtureRV)
def _observed_logp(
    op: ObservedMixtureRV, values: Any, rng: Any, *params: Tensor, **_: Any
) -> Tensor:
    # PyMC's value variables know less of their shapes than the variables that they replace.
    known_shapes = [input_type.shape for input_type in op.input_types[1:]]
    params = tuple(map(pt.specify_shape, params, known_shapes))
    value = pt.specify_shape(values[0], op.form.observed.shape)

    parameters, normalised_weights = CircularMixtureRV.as_mixture(*params)
    given_weights = params[-1]
    weights = given_weights if op.form.scale_free else normalised_weights
    mixture = MixtureTensors(op.family, parameters, weights)
    rules = mixture_rules(op.family, parameters, given_weights)
    return op.form.terms(mixture, value, rules)
