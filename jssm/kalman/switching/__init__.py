"""Systems whose matrices follow a hidden Markov chain of regimes.

A *history* is the latest few regimes, written as the digits of one number with the oldest first.
So with K regimes, history h is now in the regime h % K.
"""
