"""The matrices of a linear Gaussian state-space model, as pytrees."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.typing import ArrayLike, PyTree

_Class = TypeVar("_Class", bound=type)

# The axes of each array at one time step. A time-varying array has one more in front.
AXES = {
    "transition": ("states", "states"),
    "design": ("outputs", "states"),
    "selection": ("states", "shocks"),
    "state_cov": ("shocks", "shocks"),
    "obs_cov": ("outputs", "outputs"),
    "state_intercept": ("states",),
    "obs_intercept": ("outputs",),
}
INITIAL_AXES = {
    "mean": ("states",),
    "cov": ("states", "states"),
    "diffuse": ("states",),
    "stationary": ("states",),
}


def pytree(cls: _Class) -> _Class:
    """Register a dataclass so that JAX rebuilds it without validation.

    Gradients, `in_axes` and shape descriptions take the form of the class without being valid.
    Unlike JAX's `register_dataclass`, this also lets `jit` tell two classes of one shape apart.
    """
    names = [field.name for field in dataclasses.fields(cls)]

    def flatten(node: object) -> tuple[list[PyTree], None]:
        return [getattr(node, name) for name in names], None

    def flatten_with_keys(node: object) -> tuple[list[tuple[object, PyTree]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names], None

    def unflatten(_: None, children: Iterable[PyTree]) -> object:
        node: object = object.__new__(cls)
        node.__dict__.update(zip(names, children, strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Initial:
    """The distribution of the first state, x[1].

    Attributes:
        mean: `(states,)`; zero if left out.
        cov: `(states, states)`; zero if left out.
        diffuse: a mask of the states that have infinite variance, or True for all.
        stationary: a mask of the states, or True for all, that start in the stationary
            distribution of their own block of the first transition. It replaces their entries
            of `mean` and `cov`. If that block is not stable, `loglik` is -inf, and other
            functions raise an error, or give NaN under `jit`.

    Example:
        >>> ar1 = jssm.System(
        ...     transition=[[0.5]],
        ...     design=[[1]],
        ...     state_cov=[[3]],
        ...     obs_cov=[[1]],
        ...     initial=jssm.Initial(stationary=True),
        ... )
        >>> print(np.round(jssm.filter_init(ar1).predicted_cov, 2))
        [[4.]]
    """

    mean: Any = None
    cov: Any = None
    diffuse: Any = None
    stationary: Any = None

    def __post_init__(self) -> None:
        for name in INITIAL_AXES:
            value = getattr(self, name)
            if value is not None:
                value = checked_array(f"initial.{name}", value)
                if name in ("diffuse", "stationary"):
                    value = _mask(name, value)
                object.__setattr__(self, name, value)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """A linear Gaussian state-space model.

        y[t]   = d[t] + Z[t] x[t] + e[t]        e[t] ~ N(0, H[t])
        x[t+1] = c[t] + T[t] x[t] + R[t] w[t]   w[t] ~ N(0, Q[t])

    An array that varies in time has a leading time axis.

    Attributes:
        transition: T, `(states, states)`.
        design: Z, `(outputs, states)`.
        state_cov: Q, `(shocks, shocks)`; it may be singular.
        obs_cov: H, `(outputs, outputs)`; it may be singular.
        selection: R, `(states, shocks)`; the identity if left out.
        state_intercept: c, `(states,)`; zero if left out.
        obs_intercept: d, `(outputs,)`; zero if left out.
        initial: the distribution of x[1]; every state is diffuse if it is left out.

    Example:
        >>> level = jssm.System(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[1]])
        >>> y = np.array([1.0, 2.0, 4.0, 3.0, 5.0])
        >>> print(f"{jssm.loglik(level, y):.2f}")
        -8.52
        >>> print(f"{jax.grad(jssm.loglik)(level, y).obs_cov[0, 0]:.2f}")
        -0.25
    """

    transition: Any
    design: Any
    state_cov: Any
    obs_cov: Any
    selection: Any = None
    state_intercept: Any = None
    obs_intercept: Any = None
    initial: Initial | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name in AXES and (value is not None or field.default is not None):
                object.__setattr__(self, field.name, checked_array(field.name, value))
        if not isinstance(self.initial, Initial | None):
            kind = type(self.initial).__name__
            raise InputTypeError(
                f"initial must be a jssm.Initial(mean=..., cov=...), got a {kind}."
            )
        _agreed_sizes(self)


@pytree
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SignalSystem(System):
    """The system of a model with a family. Its outputs are the signal, and not the data.

    Being a class of its own, it is still known after `jit`, `vmap` or `dataclasses.replace`.
    The kernels refuse it, but for those that meet no data and so call `as_gaussian` first.
    """


def as_gaussian(system: System) -> System:
    """Return a system whose outputs count as Gaussian data, even if they are a family's signal."""
    if not isinstance(system, SignalSystem):
        return system
    plain = object.__new__(System)  # Its arrays are checked already.
    plain.__dict__.update(vars(system))
    return plain


def checked_array(name: str, value: ArrayLike) -> jax.Array | np.ndarray:
    """Return a finite array of floats, which must be a covariance if its name says so."""
    array = checks.real_array(name, value)
    if array.dtype.kind != "f":  # jax.grad refuses a pytree with whole numbers
        array = array.astype(float)
    checks.finite(name, array)
    square = array.ndim >= 2 and array.shape[-1] == array.shape[-2]
    if name.endswith("cov") and square and not checks.is_traced(array):
        _check_covariance(name, np.asarray(array))
    return array


def _check_covariance(name: str, cov: np.ndarray) -> None:
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        raise InputError(f"{name} has a negative variance, {variances.min()}, on its diagonal.")
    if cov.shape[-1] < 2:
        return
    spread = np.sqrt(np.where(variances > 0, variances, variances.max(initial=0) or 1.0))
    correlation = cov / (spread[..., :, None] * spread[..., None, :])
    # Loose enough for float32 rounding, and for finite differences taken entry by entry.
    slack = 1e-3
    if np.abs(correlation - correlation.mT).max(initial=0) > slack:
        raise InputError(f"{name} must be symmetric. For a factor L, pass L @ L.T.")
    if np.linalg.eigvalsh(correlation).min(initial=0) < -slack:
        raise InputError(f"{name} must be positive semi-definite, but has a negative eigenvalue.")


def _mask(name: str, value: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    if not checks.is_traced(value) and not np.isin(value, (0, 1)).all():
        raise InputError(f"initial.{name} must be a mask with True or False for each state.")
    return value.astype(np.float32)


def varying(system: System) -> dict[str, jax.Array]:
    """Return the arrays that have a time axis."""
    arrays = {name: getattr(system, name) for name in AXES}
    return {name: x for name, x in arrays.items() if x is not None and x.ndim > len(AXES[name])}


def check_sizes(system: System) -> dict[str, int]:
    """Return the numbers of states, outputs and shocks of a system that the kernels can take."""
    if isinstance(system, SignalSystem):
        raise InputTypeError(
            "system comes from a model with a family, such as Poisson, so its outputs are the "
            "signal and not the data. Use model.loglik(params, y), model.smooth(params, y) or "
            "model.forecast(params, y, steps). To take data as Gaussian values of the signal "
            "itself, use the system of the model without its family."
        )
    return _agreed_sizes(system)


def _agreed_sizes(system: System) -> dict[str, int]:
    """Return the size of each axis, having checked that all arrays agree.

    Leading axes are left alone: they may be time, or a batch that is yet to be vmapped.
    """
    arrays = [(name, getattr(system, name), axes) for name, axes in AXES.items()]
    if system.initial is not None:
        for name, axes in INITIAL_AXES.items():
            value = getattr(system.initial, name)
            if name in ("mean", "cov") or np.ndim(value) > 0:
                arrays.append((f"initial.{name}", value, axes))
    sizes: dict[str, int] = {}
    for name, value, axes in arrays:
        if value is None:
            if name == "selection":
                sizes["shocks"] = sizes["states"]
            continue
        tail = value.shape[-len(axes) :]
        wanted = ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in axes)
        if len(tail) < len(axes) or any(
            sizes.setdefault(axis, size) != size for axis, size in zip(axes, tail, strict=True)
        ):
            raise InputError(f"{name} must have shape ({wanted}), got {value.shape}.")
    checks.state_count(sizes["states"])
    if system.initial is not None:
        _check_masks(system.initial)
    return sizes


def check_stationary(system: System) -> None:
    """Refuse a stationary start whose transition is known not to be stable."""
    mask = None if system.initial is None else system.initial.stationary
    if mask is None or checks.is_traced((mask, system.transition)):
        return
    transition = np.asarray(checks.real_array("transition", system.transition))
    chosen = np.broadcast_to(np.asarray(mask) > 0, transition.shape[-1:])
    for first in transition.reshape(-1, *transition.shape[-2:])[:1]:
        radius = np.abs(np.linalg.eigvals(first[np.ix_(chosen, chosen)])).max(initial=0)
        if radius >= 1 - 4 * np.finfo(first.dtype).eps:
            raise InputError(
                f"initial.stationary needs a stable transition, but an eigenvalue has modulus "
                f"{radius:.6g}. Make the states that have a unit root diffuse."
            )


def _check_masks(initial: Initial) -> None:
    masks = initial.diffuse, initial.stationary
    if any(mask is None for mask in masks) or checks.is_traced(masks):
        return
    if np.any(np.asarray(masks[0]) * np.asarray(masks[1])):
        raise InputError("initial.diffuse and initial.stationary both mark one state. Choose one.")
