"""DTAM as scikit-learn estimators. Importing this module needs scikit-learn."""

from .dictionary import DTAMDictionaryLearning
from .regressors import DTAMRegressor, DTAMRegressorCV

__all__ = ["DTAMDictionaryLearning", "DTAMRegressor", "DTAMRegressorCV"]
