"""DTAM as scikit-learn estimators. Importing this module needs scikit-learn."""

from .regressors import DTAMRegressor, DTAMRegressorCV

__all__ = ["DTAMRegressor", "DTAMRegressorCV"]
