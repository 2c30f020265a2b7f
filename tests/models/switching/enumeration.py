"""The judge of switching models: every path of the regimes, each as one dense Gaussian."""

import itertools

import numpy as np
from scipy.special import logsumexp

import jssm
from tests.judge import Judge


def steady_state(transition):
    return np.linalg.matrix_power(np.asarray(transition, float), 4096)[0]


class Enumeration:
    """`system_of(path)` gives the system of one path of the regimes, with its matrices in time.

    The first `presample` steps are taken as given.
    """

    def __init__(self, system_of, transition, y, presample=0):
        transition, self.y = np.asarray(transition), np.asarray(y).reshape(len(y), -1)
        self.regimes, self.presample, self.system_of = len(transition), presample, system_of
        self.paths = np.array(list(itertools.product(range(self.regimes), repeat=len(y))))
        steps = transition[self.paths[:, :-1], self.paths[:, 1:]]
        with np.errstate(divide="ignore"):
            self.log_priors = np.log(steady_state(transition)[self.paths[:, 0]] * steps.prod(1))
        self.judges = [Judge(system_of(path), self.y) for path in self.paths]
        self.loglik, self.weights = self.given(len(y))

    def _logliks(self, steps):
        y = np.where(np.arange(len(self.y))[:, None] < steps, self.y, np.nan)
        logliks = []
        for judge in self.judges:
            judge.y = y
            logliks.append(judge.loglik() if steps else 0.0)
            judge.y = self.y
        return np.array(logliks)

    def given(self, steps):
        """Return the log-likelihood of the first steps, and each path's probability given them."""
        joint = self.log_priors + self._logliks(steps) - self._logliks(self.presample)
        return logsumexp(joint), np.exp(joint - logsumexp(joint))

    def probabilities(self, steps=None):
        weights = self.weights if steps is None else self.given(steps)[1]
        return np.einsum("p,ptk->tk", weights, np.eye(self.regimes)[self.paths])

    def members(self, variable):
        """Return each path's mean and variance of `variable(judge)`, given all the data."""
        means, covs = zip(*(judge.given(variable(judge)) for judge in self.judges), strict=True)
        return np.array(means), np.diagonal(covs, axis1=1, axis2=2)

    def moments(self, variable):
        means, variances = self.members(variable)
        mean = self.weights @ means
        return mean, np.sqrt(np.maximum(self.weights @ (variances + (means - mean) ** 2), 0))


def of_systems(systems):
    """Return `system_of`, given each regime's constant system, or one with Z and d in time."""

    def system_of(path):
        def along(name, regimes, rank):
            arrays = [np.asarray(getattr(systems[regime], name)) for regime in regimes]
            return np.stack([x[t] if x.ndim > rank else x for t, x in enumerate(arrays)])

        # T, c and Q at step t lead into step t + 1. The judge reads the start off the first ones.
        into = np.append(path[1:], path[-1])
        first = jssm.filter_init(systems[path[0]])
        diffuse = True if systems[0].initial is None else systems[0].initial.diffuse
        ranks = {"transition": 2, "selection": 2, "state_cov": 2, "state_intercept": 1}
        own = {"design": 2, "obs_cov": 2, "obs_intercept": 1}
        arrays = {
            name: along(name, into if name in ranks else path, rank)
            for name, rank in (ranks | own).items()
            if getattr(systems[0], name) is not None
        }
        initial = jssm.Initial(first.predicted.mean[0], first.predicted.cov, diffuse)
        return jssm.System(**arrays, initial=initial)

    return system_of


def of_arma(mean, var, ar=((), ()), ma=((), ()), differences=0):
    """Return `system_of` for the textbook model, whose coefficients are those of the latest regime.

    `mean(regime, t)` is that of the differenced series. The state is the sum of the earlier
    differences, the latest deviations from the mean, and the latest shocks.
    """
    p, q = max(len(ar[0]), 1), len(ma[0])

    def step(regime):
        transition, selection = np.eye(1 + p + q, k=-1), np.zeros((1 + p + q, 1))
        transition[0, :2], transition[1] = differences, 0
        transition[1 + p :][:1] = 0
        transition[1, 1 : 1 + len(ar[regime])], transition[1, 1 + p :] = ar[regime], ma[regime]
        selection[1] = selection[1 + p :][:1] = 1
        return transition, selection, [[var[regime]]]

    def system_of(path):
        T, R, Q = map(np.array, zip(*map(step, np.append(path[1:], path[-1])), strict=True))
        means = np.array([mean(regime, t) for t, regime in enumerate(path)])
        first_T, first_R, first_Q = step(path[0])
        cov = np.zeros_like(first_T)
        for _ in range(300):
            cov = first_T @ cov @ first_T.T + first_R @ first_Q @ first_R.T
            cov[0] = cov[:, 0] = 0
        is_sum = np.arange(1 + p + q) == 0
        return jssm.System(
            transition=T,
            selection=R,
            state_cov=Q,
            state_intercept=differences * means[:, None] * is_sum,
            design=np.r_[differences, 1, np.zeros(p + q - 1)][None],
            obs_cov=[[0]],
            obs_intercept=means[:, None],
            initial=jssm.Initial(cov=cov, diffuse=is_sum & bool(differences)),
        )

    return system_of
