"""Models whose posterior, statistic and transfer are in closed form (the paper's section 1.4)."""

from .base import ConjugateFamily
from .counts import BetaBernoulli, BetaBinomial, GammaPoisson
from .multivariate import NormalInverseWishart
from .normal import NormalInverseGamma
from .regression import Autoregression, LinearRegression
from .seasonal import TrendAndSeason
from .trends import LinearTrend

__all__ = [
    "Autoregression",
    "BetaBernoulli",
    "BetaBinomial",
    "ConjugateFamily",
    "GammaPoisson",
    "LinearRegression",
    "LinearTrend",
    "NormalInverseGamma",
    "NormalInverseWishart",
    "TrendAndSeason",
]
