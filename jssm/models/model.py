"""What every model offers to users and to estimators."""

import abc
import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jssm.kalman import checks, filtering
from jssm.kalman.system import System
from jssm.kalman.timeline import float_type
from jssm.models.constraints import Constraint, Variance
from jssm.models.reduced import ReducedForm

Params = dict[str, Array]


class Parameter(NamedTuple):
    """A parameter's allowed values, and its value if it is held fixed."""

    constraint: Constraint
    fixed: Any = None


class Model(abc.ABC):
    """An immutable, hashable map from a flat dict of parameters to a `System`."""

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name, p in self._parameters().items() if p.fixed is None)

    def system(self, params: Mapping[str, Any] | None = None) -> System:
        """Return the system at `params`. A fixed parameter may be left out, or overridden."""
        return self._system(self._complete(params))

    def loglik(self, params: Mapping[str, Any] | None, y: Any) -> Array:
        """Return the exact log-likelihood of one series at `params`."""
        y = checks.real_array("y", y)
        return filtering.loglik(self._system(self._complete(params, y)), y)

    def _complete(self, params: Mapping[str, Any] | None, *data: Any) -> Params:
        """Return checked values for all parameters, in the dtype that they share with `data`."""
        params = {} if params is None else params
        if not isinstance(params, Mapping):
            raise TypeError(
                f"params must be a dict with the keys {list(self.param_names)}, "
                f"got a {type(params).__name__}."
            )
        known = self._parameters()
        for name in params.keys() - known.keys():
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"Unknown parameter {name!r}: the model has {list(known)}.{hint}")
        if missing := [name for name in self.param_names if name not in params]:
            raise ValueError(f"params lacks a value for {', '.join(map(repr, missing))}.")
        given = {name: known[name].constraint.check(name, value) for name, value in params.items()}
        dtype = float_type(dict(params), data)
        return {name: jnp.asarray(given.get(name, p.fixed), dtype) for name, p in known.items()}

    @abc.abstractmethod
    def _parameters(self) -> dict[str, Parameter]:
        """Return all parameters by name, the fixed ones too."""

    @abc.abstractmethod
    def _system(self, params: Params) -> System:
        """Return the system, given checked values for all parameters."""

    @abc.abstractmethod
    def _guesses(self, y: Array, scale: Array) -> list[Params]:
        """Return start values for a search on `y`, the most promising first."""

    @property
    @abc.abstractmethod
    def _states(self) -> int:
        """The number of states."""

    @property
    def _diffuse_states(self) -> int:
        """How many observations go to fixing the start."""
        return 0

    @property
    def _absorbs_level(self) -> bool:
        """Whether adding a constant to the data leaves the likelihood unchanged."""
        return False

    @property
    def _scalable(self) -> bool:
        """Whether multiplying the free variances by a number multiplies every covariance by it."""
        fixed = [p.fixed for p in self._parameters().values() if isinstance(p.constraint, Variance)]
        return None in fixed and not any(fixed)

    @property
    def _reduced_form(self) -> ReducedForm | None:
        """The model as a stationary process in differences, if it can be written so."""
        return None
