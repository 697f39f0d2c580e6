import numpy as np


def kalman(y, designs, steps, noise, prior_sds, gaps=None):
    """The last mean and standard deviations, and the log evidence, with one row a period."""
    mean, covariance, total = np.zeros(len(steps)), np.diag(np.square(prior_sds, dtype=float)), 0.0
    for at, (value, row) in enumerate(zip(y, designs, strict=True)):
        covariance = covariance + np.diag(np.square(steps)) * (at and (gaps[at] if gaps else 1))
        variance, error = row @ covariance @ row + noise**2, value - row @ mean
        gain = covariance @ row / variance
        mean, covariance = mean + gain * error, covariance - np.outer(gain, gain) * variance
        total -= (error**2 / variance + np.log(variance)) / 2
    return mean, np.sqrt(np.diag(covariance)), total
