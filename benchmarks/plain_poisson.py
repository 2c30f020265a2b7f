"""The Laplace likelihood of one Poisson system in plain JAX, for speed and nothing else.

It knows of three states, a first state of N(0, I), an invertible Q and no gaps. The states' joint
precision is block tridiagonal, so a Newton step is one elimination forward and one pass back. It
takes a fixed number of steps, and the last alone is differentiated.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

NEWTON_STEPS, LONGEST_MOVE = 10, 1.5


def inverse_and_determinant(matrix):
    """Invert a symmetric 3 x 3 matrix by its cofactors, which is far quicker than LAPACK."""
    a, b, c = matrix
    cofactors = jnp.stack([jnp.cross(b, c), jnp.cross(c, a), jnp.cross(a, b)])
    determinant = a @ cofactors[0]
    return cofactors / determinant, determinant


def loglik(params, y):
    T, Z, d = params["transition"], params["design"], params["obs_intercept"]
    Q_inverse, Q_determinant = inverse_and_determinant(params["state_cov"])
    coupling, time = -Q_inverse @ T, jnp.arange(len(y))[:, None, None]
    prior_blocks = jnp.where(time == 0, jnp.eye(3), Q_inverse)
    prior_blocks += jnp.where(time < len(y) - 1, T.T @ Q_inverse @ T, 0)

    def log_joint(states):
        log_rates, noises = states @ Z.T + d, states[1:] - states[:-1] @ T.T
        squares = (states[0] ** 2).sum() + (noises @ Q_inverse * noises).sum()
        return (y * log_rates - jnp.exp(log_rates)).sum() - squares / 2

    def forward(before, own):
        (earlier_inverse, earlier_solved), (block, slope) = before, own
        inverse, determinant = inverse_and_determinant(
            block - coupling @ earlier_inverse @ coupling.T
        )
        solved = inverse @ (slope - coupling @ earlier_solved)
        return (inverse, solved), (inverse, solved, determinant)

    def back(later_move, own):
        inverse, solved = own
        move = solved - inverse @ (later_move @ coupling)
        return move, move

    def newton(states):
        """Return Newton's move, and the log-determinant of the states' precision."""
        blocks = prior_blocks + jnp.einsum("tn,ni,nj->tij", jnp.exp(states @ Z.T + d), Z, Z)
        nothing = jnp.zeros((3, 3)), jnp.zeros(3)
        inputs = blocks, jax.grad(log_joint)(states)
        inverses, solved, determinants = jax.lax.scan(forward, nothing, inputs)[1]
        moves = jax.lax.scan(back, jnp.zeros(3), (inverses, solved), reverse=True)[1]
        return moves, jnp.log(determinants).sum()

    def damped(_, states):
        return jax.lax.stop_gradient(states + newton(states)[0].clip(-LONGEST_MOVE, LONGEST_MOVE))

    mode = jax.lax.fori_loop(0, NEWTON_STEPS, damped, jnp.zeros((len(y), 3)))
    mode += newton(mode)[0]
    constants = gammaln(y + 1).sum() + (len(y) - 1) * jnp.log(Q_determinant) / 2
    return log_joint(mode) - newton(mode)[1] / 2 - constants
