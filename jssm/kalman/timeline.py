"""A system laid out along time, and the scan over its steps."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jssm import checks
from jssm.errors import InputError, InputTypeError
from jssm.kalman import loops
from jssm.kalman.linalg import diagonal, matmul, negligible, precise, symmetric, whiten
from jssm.kalman.sparsity import Sparse, Sparsity
from jssm.kalman.system import AXES, INITIAL_AXES, Initial, System, check_sizes, check_stationary
from jssm.typing import ArrayLike, PyTree, Tree

_Function = TypeVar("_Function", bound=Callable[..., object])
_Index = int | slice | Array | np.ndarray
_Carry = TypeVar("_Carry")
_Inputs = TypeVar("_Inputs")
_Outputs = TypeVar("_Outputs")

# A gradient may keep this many numbers of the carry's history before the scan is checkpointed.
_HISTORY_LIMIT = 2**19
_RANKS = {name: len(axes) for name, axes in AXES.items()}
_RANKS |= {"noise_cov": 2, "noiseless": 1, "obs_variances": 1, "obs_covariances": 2}


class Matrices(NamedTuple):
    """The arrays of a system in one dtype with defaults filled in, for one step or for all."""

    transition: Array  # T: (states, states)
    design: Array  # Z: (outputs, states)
    selection: Array  # R: (states, shocks)
    state_cov: Array  # Q: (shocks, shocks)
    obs_cov: Array  # H: (outputs, outputs)
    state_intercept: Array  # c: (states,)
    obs_intercept: Array  # d: (outputs,)
    noise_cov: Array  # (states, states): R Q R'
    noiseless: Array  # the outputs that have no noise of their own, given the earlier ones
    sparsity: Sparsity = Sparsity()  # It must be replaced along with T or Z.
    # With many outputs, H is also kept in two parts: its diagonal, and the rest unless that is
    # known to be zero. A program that reads only those never forms an H for each step.
    obs_variances: Array | None = None
    obs_covariances: Array | None = None

    @property
    def T(self) -> Sparse:
        """The transition of one step, for products."""
        return Sparse(self.transition, self.sparsity.transition)

    @property
    def Z(self) -> Sparse:
        """The design of one step, for products."""
        return Sparse(self.design, self.sparsity.design)

    def varying(self) -> dict[str, Array]:
        """Return the arrays that have a time axis."""
        return {
            name: array
            for name, rank in _RANKS.items()
            if (array := getattr(self, name)) is not None and array.ndim > rank
        }

    def with_obs_cov(self, obs_cov: Array) -> Matrices:
        """Return the matrices with another H, which is diagonal if theirs is known to be."""
        many_outputs, matrices = self.sparsity.many_outputs, self._replace(obs_cov=obs_cov)
        if many_outputs is None:
            return matrices
        is_diagonal = jnp.eye(obs_cov.shape[-1], dtype=bool)
        rest = None if many_outputs.has_diagonal_obs_cov else jnp.where(is_diagonal, 0, obs_cov)
        return matrices._replace(obs_variances=diagonal(obs_cov), obs_covariances=rest)

    def with_added_noise(self, variances: Array) -> Matrices:
        """Return the matrices with positive variances, `(..., outputs)`, added to H's diagonal."""
        eye = jnp.eye(variances.shape[-1], dtype=variances.dtype)
        return self._replace(
            obs_cov=self.obs_cov + variances[..., None] * eye,
            obs_variances=None if self.obs_variances is None else self.obs_variances + variances,
            noiseless=jnp.zeros(len(eye), bool),
        )

    def typical_obs_variances(self) -> Array:
        """Return the diagonal of H, at a step where it is of typical size."""
        if self.obs_variances is None:
            return diagonal(typical(self.obs_cov))
        return typical(self.obs_variances[..., None])[:, 0]

    def at(self, time: int | slice | Array) -> Matrices:
        """Return the matrices of one step, or of a span of steps."""
        return self.with_arrays({name: array[time] for name, array in self.varying().items()})

    def with_arrays(self, arrays: Mapping[str, PyTree]) -> Matrices:
        """Return the matrices with some arrays replaced by those of other steps."""
        return self._replace(**arrays)


class Start(NamedTuple):
    """The augmented first state."""

    mean: Array  # [a, A]': (1 + diffuse, states)
    cov: Array  # with the added variance
    added_variance: Array  # the variance added for each element of b
    state_weights: Array  # how far a unit of each state can move an output


class Observed(NamedTuple):
    """A system laid out along time, with its data as `(time, outputs)`."""

    initial: Initial | Start | None
    matrices: Matrices
    y: Array

    @classmethod
    def of(cls, system: System, y: Array) -> Observed:
        """Return `system` over the steps of `y`, both in one dtype."""
        matrices = matrices_of(system, len(y), y)
        y = y.reshape(len(y), matrices.obs_cov.shape[-1])
        return cls(system.initial, matrices, y.astype(matrices.design.dtype))


class _Key(NamedTuple):
    """What a kernel's program depends on, besides the shapes of its arguments.

    Attributes:
        structure_hash: JAX calls two tree structures equal if they differ only in the class of a
            registered dataclass, and now and then runs one's program for the other. A user's
            `Partial` may hold such classes. The structures' hashes do differ.
        sparsities: of each system among the arguments, by its position. Inside the kernel its
            arrays are traced, and show no zeros.
    """

    structure_hash: int
    sparsities: tuple[tuple[int, Sparsity], ...]

    @classmethod
    def of(cls, args: tuple[PyTree, ...], kwargs: dict[str, PyTree]) -> _Key:
        """Return the key of a call."""
        sparsities = [(i, Sparsity.of(x)) for i, x in enumerate(args) if isinstance(x, System)]
        return cls(hash(jax.tree.structure((args, kwargs))), tuple(sparsities))


def kernel(*static: str) -> Callable[[_Function], _Function]:
    """Jit a function, with full-precision matrix products. `static` names its static arguments."""

    def decorate(function: _Function) -> _Function:
        def keyed(key: _Key, *args: PyTree, **kwargs: PyTree) -> object:
            for position, sparsity in key.sparsities:
                sparsity.promise_for(args[position])
            return precise(function)(*args, **kwargs)

        keyed.__name__ = function.__name__  # for profiles and errors
        names = list(inspect.signature(function).parameters)
        positions = [0, *(1 + names.index(name) for name in static)]
        jitted = jax.jit(keyed, static_argnums=positions, static_argnames=static)

        @functools.wraps(function)
        def call(*args: PyTree, **kwargs: PyTree) -> object:
            return jitted(_Key.of(args, kwargs), *args, **kwargs)

        return cast(_Function, call)

    return decorate


def float_type(*trees: PyTree) -> np.dtype:
    """Return the widest float dtype in `trees`, float32 at least; or else JAX's default."""
    floats = [x for x in jax.tree.leaves(trees) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    widened = [np.float32 if jnp.result_type(x).itemsize < 4 else x for x in floats]
    return jnp.result_type(float, *widened)


def sizes_of(system: System) -> dict[str, int]:
    """Return the sizes of a single system, refusing anything else."""
    if not isinstance(system, System):
        raise InputTypeError(
            f"system must be a jssm.System, got a {type(system).__name__}. "
            "A model gives one through model.system(params), and a NonlinearSystem has only "
            "loglik, filter, smooth, forecast, simulate and streaming."
        )
    for name, axes in INITIAL_AXES.items():
        value = getattr(system.initial, name, None)
        if value is not None and value.ndim > len(axes):
            raise InputError(
                f"initial.{name} must have shape ({', '.join(axes)}), got {value.shape}. "
                "Use jax.vmap for a batch of systems."
            )
    return check_sizes(system)


def observations(system: System, y: ArrayLike) -> Array:
    """Return one series as `(time, outputs)`, for a system whose first state has a distribution."""
    values = as_outputs(system, y)
    check_stationary(system)
    return values


def as_outputs(system: System, y: ArrayLike) -> Array:
    """Return one series as `(time, outputs)`."""
    outputs = sizes_of(system)["outputs"]
    values = checks.real_array("y", y)
    if values.ndim == 1 and outputs == 1:
        return values[:, None]
    if values.ndim != 2 or values.shape[1] != outputs:
        raise InputError(
            f"y must have shape (time, {outputs}){' or (time,)' * (outputs == 1)} to match the "
            f"rows of design, got {values.shape}. Use jax.vmap or jssm.fit for many series."
        )
    return values


def matrices_of(system: System, length: int, *data: PyTree, span: str = "y has") -> Matrices:
    """Return the matrices of `system` for `length` steps, in the dtype it shares with `data`."""
    sizes = sizes_of(system)
    given = {name: getattr(system, name) for name in AXES}
    start = [getattr(system.initial, name, None) for name in ("mean", "cov")]
    dtype = float_type(given, start, data)
    arrays = {}
    for name, axes in AXES.items():
        shape = tuple(sizes[axis] for axis in axes)
        value = given[name]
        if value is None:
            value = jnp.eye(shape[0]) if name == "selection" else jnp.zeros(shape)
        if value.shape not in (shape, (length, *shape)):
            raise InputError(
                f"{name} must have shape {shape}, or {(length, *shape)} if it varies in time, "
                f"since {span} {length} steps; got {value.shape}."
            )
        array = jnp.asarray(value, dtype)
        arrays[name] = symmetric(array) if name.endswith("cov") else array
    noise_cov = arrays["state_cov"]
    if system.selection is not None:
        noise_cov = _spread(arrays["selection"], noise_cov)
    sparsity, obs_cov = Sparsity.of(system), arrays["obs_cov"]
    if sparsity.many_outputs is not None and sparsity.many_outputs.has_diagonal_obs_cov:
        noiseless = diagonal(obs_cov) == 0
    else:
        noiseless = noiseless_outputs(obs_cov)
    matrices = Matrices(**arrays, noise_cov=noise_cov, noiseless=noiseless, sparsity=sparsity)
    return matrices.with_obs_cov(obs_cov)


def typical(matrix: Array, ignored: np.ndarray | bool = False) -> Array:
    """Return, of the steps at which a matrix is not zero, one of middling size.

    That is the nearest to their geometric mean. A median would need a sort, which takes longer
    than the filter of a small model.
    """
    if matrix.ndim == 2:
        return matrix
    if len(matrix) == 0:
        return matrix.sum(0)
    size = jnp.where(ignored, 0, jnp.abs(matrix)).sum((1, 2))
    counts = (size > 0) & (size < jnp.inf)
    log_size = jnp.log(jnp.where(counts, size, 1))
    distance = jnp.abs(log_size - log_size.sum() / jnp.maximum(counts.sum(dtype=size.dtype), 1))
    return matrix[jnp.argmin(jnp.where(counts, distance, jnp.inf))]


def _spread(selection: Array, state_cov: Array) -> Array:
    """Return R Q R'. Either matrix may have a time axis."""
    axes = [0 if matrix.ndim > 2 else None for matrix in (selection, state_cov)]
    if 0 in axes:
        return jax.vmap(_spread, axes)(selection, state_cov)
    return matmul(matmul(selection, state_cov), selection.T)


def noiseless_outputs(obs_cov: Array) -> Array:
    """Return `Matrices.noiseless`."""
    if obs_cov.shape[-1] == 1:
        return obs_cov[..., 0] == 0
    if obs_cov.ndim > 2:
        return jax.vmap(noiseless_outputs)(obs_cov)
    obs_cov = lax.stop_gradient(obs_cov)
    floor = negligible(obs_cov) * diagonal(obs_cov)
    return ~whiten(obs_cov, jnp.ones(len(obs_cov), bool), floor)[2]


def is_affordable(history: int) -> bool:
    """Tell whether a gradient may keep a history of so many numbers, and need not find it again."""
    return history <= _HISTORY_LIMIT


def scan_steps(
    step: Callable[[_Carry, Matrices, _Inputs], tuple[_Carry, _Outputs]],
    carry: _Carry,
    matrices: Matrices,
    inputs: _Inputs,
    reverse: bool = False,
) -> tuple[_Carry, _Outputs]:
    """Scan `step(carry, the step's matrices, the step's inputs)` over time."""

    def body(carry: _Carry, slices: tuple[dict[str, Array], _Inputs]) -> tuple[_Carry, _Outputs]:
        return step(carry, matrices.with_arrays(slices[0]), slices[1])

    return checkpointed_scan(body, carry, (matrices.varying(), inputs), reverse)


def checkpointed_scan(
    body: Callable[[_Carry, _Inputs], tuple[_Carry, _Outputs]],
    carry: _Carry,
    slices: _Inputs,
    reverse: bool = False,
) -> tuple[_Carry, _Outputs]:
    """Scan, with a long scan cut into blocks so that its gradient keeps O(sqrt(time)) carries."""

    def scan(carry: _Carry, slices: _Inputs) -> tuple[_Carry, _Outputs]:
        return loops.scan(body, carry, slices, reverse=reverse)

    length = len(jax.tree.leaves(slices)[0])
    if reverse or is_affordable(length * sum(jnp.size(x) for x in jax.tree.leaves(carry))):
        return scan(carry, slices)
    width = math.isqrt(length)
    whole = length - length % width
    blocks = jax.tree.map(lambda x: x[:whole].reshape(whole // width, width, *x.shape[1:]), slices)
    carry, outputs = loops.scan(jax.checkpoint(scan), carry, blocks)
    outputs = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), outputs)
    if whole < length:
        carry, rest = scan(carry, jax.tree.map(lambda x: x[whole:], slices))
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)
    return carry, outputs


def each_step(
    function: Callable[[Matrices, _Inputs], _Outputs], matrices: Matrices, inputs: _Inputs
) -> _Outputs:
    """Apply `function(the step's matrices, the step's inputs)` to all steps at once."""
    return jax.vmap(lambda varying, x: function(matrices.with_arrays(varying), x))(
        matrices.varying(), inputs
    )


@kernel()
def has_no_inner_gap(y: Array) -> Array:
    """Tell whether the steps that have all their values lie in one run, and no other has any."""
    missing = jnp.isnan(y).reshape(len(y), -1)
    complete = ~missing.any(1)
    runs = complete[0] + (complete[1:] & ~complete[:-1]).sum()
    return (runs <= 1) & (complete | missing.all(1)).all()


def prepend(tree: Tree, rest: Tree) -> Tree:
    """Put one step in front of others, in each array of a pytree."""
    return jax.tree.map(lambda first, later: jnp.concatenate([first[None], later]), tree, rest)


def index_tree(tree: Tree, index: _Index | tuple[_Index, ...]) -> Tree:
    """Index each array of a pytree along its first axis."""
    return jax.tree.map(lambda x: x[index], tree)


def where_tree(condition: Array, new: Tree, old: Tree) -> Tree:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
