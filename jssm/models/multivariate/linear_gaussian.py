"""A linear Gaussian model in which any entry of any matrix is free or fixed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.constants import with_zeros
from jssm.kalman.conventions import with_inputs, with_prior_before
from jssm.kalman.engine import Movable
from jssm.kalman.system import AXES, Initial, System
from jssm.kalman.width import zeros_to_promise
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import ByValue, Parameter, Params, StartValues, Traits
from jssm.models.parameters.constraints import Real, Unit
from jssm.models.parameters.covariance import Covariance
from jssm.models.parameters.starts import scattered_shares, spread_factor
from jssm.typing import ArrayLike

_RANKS = {name: len(axes) for name, axes in AXES.items()}
_RANKS |= {"state_effects": 2, "obs_effects": 2, "initial_mean": 1, "initial_cov": 2}
_LOADINGS = ("design", "selection")
_MOST_SCATTERED_STARTS = 6


class LinearGaussian(ByValue):
    """A constant `System` whose entries are estimated where they are given as NaN.

    Each array is a parameter under the name of its argument, with its fixed entries in place.

    Args:
        transition, design, state_cov, obs_cov, selection, state_intercept, obs_intercept: as in
            `System`, with no time axis. A covariance's pattern must be symmetric.
        inputs: the names in `exog` of known inputs u, each `(time,)`.
        state_effects, obs_effects: the coefficients of u[t] in x[t+1], `(states, inputs)`, and in
            y[t], `(outputs, inputs)`.
        initial_mean, initial_cov, diffuse, stationary: as in `Initial`. With none of them, every
            state is diffuse.
        prior_before: whether `initial_mean` and `initial_cov` describe x[0], not x[1].
        start: values to start the search from, by name. Others come from the data's scale.

    Example:
        >>> model = jssm.LinearGaussian(
        ...     transition=[[np.nan]], design=[[1]], state_cov=[[np.nan]], obs_cov=[[0.5]]
        ... )
        >>> model.param_names
        ('transition', 'state_cov')
    """

    patterns: dict[str, np.ndarray]  # the arrays that were given, with NaN where they are free
    masks: dict[str, np.ndarray]  # `diffuse` and `stationary`, if they were given
    _starts: dict[str, np.ndarray]  # the values in `start`
    inputs: tuple[str, ...]
    prior_before: bool

    def __init__(
        self,
        *,
        transition: ArrayLike,
        design: ArrayLike,
        state_cov: ArrayLike,
        obs_cov: ArrayLike,
        selection: ArrayLike | None = None,
        state_intercept: ArrayLike | None = None,
        obs_intercept: ArrayLike | None = None,
        inputs: Sequence[str] = (),
        state_effects: ArrayLike | None = None,
        obs_effects: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_cov: ArrayLike | None = None,
        diffuse: ArrayLike | None = None,
        stationary: ArrayLike | None = None,
        prior_before: bool = False,
        start: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        given = locals()  # the arguments, by name
        patterns = {name: _pattern(name, given[name]) for name in _RANKS if given[name] is not None}
        masks = {
            name: np.array(given[name])
            for name in ("diffuse", "stationary")
            if given[name] is not None
        }
        names = column_names("inputs", inputs)
        has_effects = state_effects is not None or obs_effects is not None
        if bool(names) != has_effects:
            raise InputError("inputs goes with state_effects or obs_effects: give both or neither.")
        has_moments = initial_mean is not None or initial_cov is not None
        if prior_before and (masks or not has_moments):
            raise InputError("prior_before needs initial_mean or initial_cov, and takes no mask.")
        self._set_attributes(
            patterns=patterns, masks=masks, inputs=names, prior_before=bool(prior_before)
        )
        self._set_attributes(_starts=self._checked_starts(start or {}))

        def of_one_step(params: Params) -> System:
            return self.build(params, Inputs(None, None, dict.fromkeys(names, jnp.ones(1)), None))

        jax.eval_shape(of_one_step, patterns)  # checks the shapes

    def _checked_starts(self, start: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        known, starts = self.parameters(), {}
        for name, value in start.items():
            if name not in known:
                raise InputError(
                    f"start names the unknown parameter {name!r}; there are {list(known)}."
                )
            starts[name] = np.array(known[name].constraint.check(f"start[{name!r}]", value), float)
        return starts

    def _copy_with(self, **attributes: object) -> LinearGaussian:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def with_prior_on_first_step(self) -> LinearGaussian:
        """Return the model in which `initial_mean` and `initial_cov` describe x[1]."""
        return self._copy_with(prior_before=False)

    def with_free(self, names: Collection[str]) -> LinearGaussian:
        patterns = {
            name: np.full_like(pattern, np.nan) if name in names else pattern
            for name, pattern in self.patterns.items()
        }
        return self._copy_with(patterns=patterns)

    def _key(self) -> Hashable:
        arrays = [self.patterns, self.masks, self._starts]
        frozen = [(name, x.shape, x.tobytes()) for group in arrays for name, x in group.items()]
        return *frozen, self.inputs, self.prior_before

    def __repr__(self) -> str:
        free = ", ".join(self.param_names) or "nothing"
        states, outputs = self.traits.states, self.traits.outputs
        return f"LinearGaussian({states} states, {outputs} outputs, free in {free})"

    @property
    def _has_prior(self) -> bool:
        """Whether anything was said of the first state. If not, all of it is diffuse."""
        return bool(self.masks) or "initial_mean" in self.patterns or "initial_cov" in self.patterns

    @property
    def traits(self) -> Traits:
        states = len(self.patterns["transition"])
        is_diffuse = self.masks.get("diffuse", not self._has_prior)  # one flag, or one a state
        return Traits(
            states=states,
            outputs=len(self.patterns["design"]),
            diffuse_states=int(np.full(states, is_diffuse).sum()),
            regressors=self.inputs,
            has_mean=bool(np.isnan(self.patterns.get("obs_intercept", 0)).any()),
            sampler_starts=2,
        )

    @property
    def equations_form(self) -> LinearGaussian:
        return self

    @property
    def scalable(self) -> bool:
        return False

    @property
    def noise_can_vanish(self) -> bool:
        noises = np.concatenate([self.patterns[name].ravel() for name in ("state_cov", "obs_cov")])
        return bool(np.isnan(noises).any() and not np.nan_to_num(noises).any())

    def _state_scale(self, units: Units) -> Array:
        """Return a typical size for each state.

        A state with a fixed loading takes it from the output that loads most on it. Any other takes
        that of its own noise, if that is fixed, and else the geometric mean of the outputs' sizes.
        """
        scale = jnp.atleast_1d(units.scale)
        fixed_loadings = np.abs(np.nan_to_num(self.patterns["design"]))
        loading, output = fixed_loadings.max(0), fixed_loadings.argmax(0)
        from_output = scale[output] / np.where(loading > 0, loading, 1)
        otherwise = jnp.exp(jnp.log(scale).mean())
        fixed_variance = np.nan_to_num(self.patterns["state_cov"].diagonal())
        if len(fixed_variance) == self.traits.states:
            otherwise = jnp.where(fixed_variance > 0, np.sqrt(fixed_variance), otherwise)
        return jnp.where(loading > 0, from_output, otherwise).astype(scale.dtype)

    def parameters(self) -> dict[str, Parameter]:
        # Each of these functions gives the typical sizes along one kind of axis.
        state = self._state_scale

        def output(units: Units) -> Array:
            return jnp.atleast_1d(units.scale)

        def shock(units: Units) -> Array:
            if "selection" not in self.patterns:
                return state(units)
            most_moved = np.abs(np.nan_to_num(self.patterns["selection"])).argmax(0)
            return state(units)[most_moved]

        def known_input(units: Units) -> Array:
            return jnp.stack([units.exog[name] for name in self.inputs])

        def ratio(rows: Callable[[Units], Array], columns: Unit) -> Unit:
            return lambda units: rows(units)[:, None] / columns(units)

        sizes: dict[str, Unit] = {
            "transition": ratio(state, state),
            "design": ratio(output, state),
            "selection": ratio(state, shock),
            "state_effects": ratio(state, known_input),
            "obs_effects": ratio(output, known_input),
            "state_cov": shock,
            "obs_cov": output,
            "obs_intercept": output,
        }
        parameters = {}
        for name, pattern in self.patterns.items():
            unit = sizes.get(name, state)
            constraint = Covariance(pattern, unit) if name.endswith("cov") else Real(pattern, unit)
            parameters[name] = Parameter(constraint, None if np.isnan(pattern).any() else pattern)
        return parameters

    def movable(self, inputs: Inputs) -> Movable:
        # EM reads the gradient in the fixed entries of T and Z too.
        off_diagonal = self.patterns["obs_cov"][~np.eye(self.traits.outputs, dtype=bool)]
        return Movable(has_diagonal_obs_cov=not off_diagonal.any())

    @property
    def _zeros(self) -> dict[str, np.ndarray]:
        return zeros_to_promise(self.patterns["design"], self.patterns["obs_cov"])

    @property
    def has_many_independent_outputs(self) -> bool:
        """Whether its likelihood takes time and memory that are linear in the outputs."""
        return "obs_cov" in self._zeros

    def build(self, params: Params, inputs: Inputs) -> System:
        mean, cov = params.get("initial_mean"), params.get("initial_cov")
        initial = Initial(mean, cov, **self.masks) if self._has_prior else None
        arrays = {name: params.get(name) for name in AXES}
        arrays |= {name: with_zeros(params[name], zeros) for name, zeros in self._zeros.items()}
        system = System(**arrays, initial=initial)
        if self.prior_before:
            zeros = jnp.zeros_like(system.transition)
            system = with_prior_before(
                system, zeros[0] if mean is None else mean, zeros if cov is None else cov
            )
        if self.inputs:
            u = jnp.column_stack([inputs.exog[name] for name in self.inputs])
            system = with_inputs(
                system, u, state=params.get("state_effects"), obs=params.get("obs_effects")
            )
        return system

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[StartValues]:
        """Start with persistent states, then with fleeting ones, then at scattered points."""
        persistent = self._start(y, units, persistence=0.95, state_noise=0.6)
        fleeting = self._start(y, units, persistence=0.4, state_noise=0.2)
        for name, value in self._starts.items():
            constraint = self.parameter(name).constraint
            persistent[name] = constraint.unconstrain(jnp.asarray(value, y.dtype), units)
            if not constraint.is_variance:  # The second start tries other variances.
                fleeting[name] = persistent[name]
        return [persistent, fleeting, *self._scattered([persistent, fleeting])]

    def _start(self, y: Array, units: Units, persistence: float, state_noise: float) -> StartValues:
        """Return a start that rests on the data alone."""
        level = jnp.atleast_1d(units.level)
        start: StartValues = {}
        for name, (constraint, _) in self.parameters().items():
            if isinstance(constraint, Covariance):
                start[name] = constraint.start(state_noise if name == "state_cov" else 0.6)
            elif name == "transition":
                diagonal = np.diag(persistence * np.linspace(1, 0.8, self.traits.states))
                start[name] = diagonal[np.isnan(self.patterns[name])]
            elif name in _LOADINGS:
                # These are unequal, since states that start alike would stay alike.
                start[name] = 0.7 + 0.3 * np.cos(np.arange(constraint.size) ** 2)
            elif name == "obs_intercept":
                start[name] = constraint.unconstrain(level, units)
            elif name == "initial_mean":
                start[name] = constraint.unconstrain(self._first_state(y, level), units)
            else:
                start[name] = 0.0
        return start

    def _first_state(self, y: Array, level: Array) -> Array:
        """Return the state that best explains the first observation through the fixed loadings."""
        first = jnp.where(jnp.isnan(y[0]), level, y[0])
        if self.traits.has_mean:
            first -= level
        pseudo_inverse = np.linalg.pinv(np.nan_to_num(self.patterns["design"]))
        return jnp.asarray(pseudo_inverse, y.dtype) @ first

    def _scattered(self, starts: list[StartValues]) -> list[StartValues]:
        """Vary these starts in turn, in the sizes of noises and the signs and sizes of loadings.

        A loading rarely changes sign in a search, since at zero its state would have no effect.
        """
        varied = {
            name: constraint
            for name, (constraint, fixed) in self.parameters().items()
            if fixed is None and (constraint.is_variance or name in _LOADINGS)
        }
        scattered = []
        for index, shares in enumerate(scattered_shares(varied, _MOST_SCATTERED_STARTS)):
            start = dict(starts[index % len(starts)])
            for name, constraint in varied.items():
                if isinstance(constraint, Covariance):
                    start[name] = constraint.start(1.0) * spread_factor(shares[name])
                elif name not in self._starts:
                    start[name] = 2 * shares[name] - 1
            scattered.append(start)
        return scattered


def _pattern(name: str, value: ArrayLike) -> np.ndarray:
    pattern = np.array(checks.real_array(name, value), float)
    if pattern.ndim != _RANKS[name]:
        raise InputError(
            f"{name} must have {_RANKS[name]} axes, got shape {pattern.shape}. "
            "For matrices that vary in time, use jssm.Custom."
        )
    checks.finite(name, np.where(np.isnan(pattern), 0, pattern))
    if name.endswith("cov"):
        if not np.array_equal(pattern, pattern.T, equal_nan=True):
            raise InputError(f"{name} must be symmetric, in its free entries too.")
        if (pattern.diagonal() < 0).any():
            raise InputError(f"{name} has a negative variance on its diagonal.")
    return pattern
