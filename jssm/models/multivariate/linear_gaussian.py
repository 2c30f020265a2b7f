"""A linear Gaussian model in which any entry of any matrix is free or fixed."""

import copy
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jssm import checks
from jssm.errors import InputError
from jssm.kalman.conventions import with_inputs, with_prior_before
from jssm.kalman.system import AXES, Initial, System
from jssm.models.inputs import Inputs, Units, column_names
from jssm.models.model import ByValue, Parameter, Params, Start, Traits
from jssm.models.parameters.constraints import Real, Unit
from jssm.models.parameters.covariance import Covariance
from jssm.models.parameters.starts import scattered_shares, spread_factor
from jssm.typing import ArrayLike

_RANKS = {name: len(axes) for name, axes in AXES.items()}
_RANKS |= {"state_effects": 2, "obs_effects": 2, "initial_mean": 1, "initial_cov": 2}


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

    patterns: dict[str, np.ndarray]
    masks: dict[str, np.ndarray]
    _starts: dict[str, np.ndarray]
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
        given = locals()
        patterns = {name: _pattern(name, given[name]) for name in _RANKS if given[name] is not None}
        masks = {
            name: np.array(given[name])
            for name in ("diffuse", "stationary")
            if given[name] is not None
        }
        names = column_names("inputs", inputs)
        if bool(names) != bool({"state_effects", "obs_effects"} & patterns.keys()):
            raise InputError("inputs goes with state_effects or obs_effects: give both or neither.")
        if prior_before and (masks or not {"initial_mean", "initial_cov"} & patterns.keys()):
            raise InputError("prior_before needs initial_mean or initial_cov, and takes no mask.")
        self.__dict__.update(
            patterns=patterns, masks=masks, inputs=names, prior_before=bool(prior_before)
        )
        known, starts = self.parameters(), {}
        for name, value in (start or {}).items():
            if name not in known:
                raise InputError(
                    f"start names the unknown parameter {name!r}; there are {list(known)}."
                )
            starts[name] = np.array(known[name].constraint.check(f"start[{name!r}]", value), float)
        self.__dict__.update(_starts=starts)
        ones = Inputs(None, None, dict.fromkeys(names, jnp.ones(1)), None)
        jax.eval_shape(lambda params: self.build(params, ones), patterns)  # checks the shapes

    def with_prior_on_first_step(self) -> "LinearGaussian":
        twin = copy.copy(self)
        twin.__dict__.update(prior_before=False)
        return twin

    def with_free(self, names: Collection[str]) -> "LinearGaussian":
        twin = copy.copy(self)
        unknown = {n: np.full_like(x, np.nan) for n, x in self.patterns.items() if n in names}
        twin.__dict__.update(patterns=self.patterns | unknown)
        return twin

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
        return bool(self.masks or {"initial_mean", "initial_cov"} & self.patterns.keys())

    @property
    def traits(self) -> Traits:
        states, diffuse = len(self.patterns["transition"]), self.masks.get("diffuse")
        return Traits(
            states=states,
            outputs=len(self.patterns["design"]),
            diffuse_states=int(
                np.full(states, not self._has_prior if diffuse is None else diffuse).sum()
            ),
            regressors=self.inputs,
            has_mean=bool(np.isnan(self.patterns.get("obs_intercept", 0)).any()),
            sampler_starts=2,
        )

    @property
    def equations_form(self) -> "LinearGaussian":
        return self

    @property
    def scalable(self) -> bool:
        return False

    @property
    def noise_can_vanish(self) -> bool:
        noises = np.concatenate([self.patterns[name].ravel() for name in ("state_cov", "obs_cov")])
        return bool(np.isnan(noises).any() and not np.nan_to_num(noises).any())

    def _state_scale(self, units: Units) -> Array:
        """Size each state by an output that sees it through a fixed loading, or by all outputs."""
        fixed, scale = np.abs(np.nan_to_num(self.patterns["design"])), jnp.atleast_1d(units.scale)
        loading, seen_by = fixed.max(0), fixed.argmax(0)
        typical = jnp.exp(jnp.log(scale).mean())
        noise = np.nan_to_num(self.patterns["state_cov"].diagonal())
        if len(noise) == self.traits.states:
            typical = jnp.where(noise > 0, np.sqrt(noise), typical)
        sizes = jnp.where(loading > 0, scale[seen_by] / np.where(loading > 0, loading, 1), typical)
        return sizes.astype(scale.dtype)

    def parameters(self) -> dict[str, Parameter]:
        state = self._state_scale

        def output(units: Units) -> Array:
            return jnp.atleast_1d(units.scale)

        def shock(units: Units) -> Array:
            if "selection" not in self.patterns:
                return state(units)
            return state(units)[np.abs(np.nan_to_num(self.patterns["selection"])).argmax(0)]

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

    def build(self, params: Params, inputs: Inputs) -> System:
        mean, cov = params.get("initial_mean"), params.get("initial_cov")
        initial = Initial(mean, cov, **self.masks) if self._has_prior else None
        system = System(**{name: params.get(name) for name in AXES}, initial=initial)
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

    def starts(self, y: Array, inputs: Inputs, units: Units) -> list[Start]:
        """Start with persistent states, then with fleeting ones, then at scattered points."""
        level = jnp.atleast_1d(units.level)
        guesses: list[Start] = []
        for persistence, state_noise in ((0.95, 0.6), (0.4, 0.2)):
            guess: Start = {}
            for name, (constraint, _) in self.parameters().items():
                if name in self._starts and not (guesses and constraint.is_variance):
                    guess[name] = constraint.unconstrain(
                        jnp.asarray(self._starts[name], y.dtype), units
                    )
                elif isinstance(constraint, Covariance):
                    guess[name] = constraint.start(state_noise if name == "state_cov" else 0.6)
                elif name == "transition":
                    diagonal = np.diag(persistence * np.linspace(1, 0.8, self.traits.states))
                    guess[name] = diagonal[np.isnan(self.patterns[name])]
                elif name in ("design", "selection"):
                    # Unequal, since states that start alike would stay alike.
                    guess[name] = 0.7 + 0.3 * np.cos(np.arange(constraint.size) ** 2)
                elif name == "obs_intercept":
                    guess[name] = constraint.unconstrain(level, units)
                elif name == "initial_mean":
                    design = np.linalg.pinv(np.nan_to_num(self.patterns["design"]))
                    first = jnp.where(jnp.isnan(y[0]), level, y[0]) - self.traits.has_mean * level
                    guess[name] = constraint.unconstrain(
                        jnp.asarray(design, y.dtype) @ first, units
                    )
                else:
                    guess[name] = 0.0
            guesses.append(guess)
        return guesses + self._scattered(guesses)

    def _scattered(self, guesses: list[Start]) -> list[Start]:
        """Vary the guesses in the sizes of their noises, and the signs and sizes of loadings.

        A loading rarely changes sign in a search: its state would be cut off on the way.
        """
        varied = {
            name: constraint
            for name, (constraint, fixed) in self.parameters().items()
            if fixed is None and (constraint.is_variance or name in ("design", "selection"))
        }
        scattered = []
        for index, shares in enumerate(scattered_shares(varied, 6)):
            guess = dict(guesses[index % 2])
            for name, constraint in varied.items():
                if isinstance(constraint, Covariance):
                    guess[name] = constraint.start(1.0) * spread_factor(shares[name])
                elif name not in self._starts:
                    guess[name] = 2 * shares[name] - 1
            scattered.append(guess)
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
