"""Dictionary learning and sparse coding, as a transformer."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import (
    check_array,
    check_is_fitted,
    check_random_state,
    check_scalar,
    validate_data,
)

from ..core.scaling import normalise
from ..dictionaries import STEPS, Learner, SignalSampler, encode
from ..operators.arrays import as_tensor

_DTYPES = [np.float64, np.float32]
# Early atoms are inaccurate, so the first parts of a stream get several passes.
_EARLY_PASSES = 4


class DTAMDictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """`learn_dictionary` as a transformer, which can replace `MiniBatchDictionaryLearning`.

    Parameters
    ----------
    n_components : int, default=None
        The number of atoms. By default that of `dict_init`, or else that of the features.
    n_nonzero_coefs : int, default=None
        The most nonzeros in a code. By default a tenth of the features, at least 1.
    max_iter : int, default=120
        How many batches `fit` learns from, each of `4 * n_components` samples within 1,024 to
        4,096. `partial_fit` reaches the same stage after a quarter as many samples, and improves
        from there.
    dict_init : array of shape (n_components, n_features), default=None
        The atoms to start from. By default they are drawn from the samples.
    positive_code : bool, default=False
        Whether the codes have no negative entry, in `fit` and in `transform`.
    transform_n_nonzero_coefs : int, default=None
        The most nonzeros in a code from `transform`. By default as many as in `fit`.
    random_state : int, RandomState or None, default=None
        An integer gives the atoms that `learn_dictionary` gives for that `seed`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The atoms, of unit norm.
    n_iter_ : int
        The steps so far.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 8))
    >>> model = DTAMDictionaryLearning(12, 3, max_iter=10, random_state=0).fit(X)
    >>> model.components_.shape, int(np.count_nonzero(model.transform(X)[0]))
    ((12, 8), 3)
    """

    components_: np.ndarray
    # The other fields of the `Learner`, as arrays and numbers, so that no pickle names it.
    _state: dict[str, Any]
    # For the pickles of releases without these parameters.
    dict_init: Any = None
    positive_code = False
    transform_n_nonzero_coefs: int | None = None

    def __init__(
        self,
        n_components: int | None = None,
        n_nonzero_coefs: int | None = None,
        *,
        max_iter: int = STEPS,
        dict_init: Any = None,
        positive_code: bool = False,
        transform_n_nonzero_coefs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.n_nonzero_coefs = n_nonzero_coefs
        self.max_iter = max_iter
        self.dict_init = dict_init
        self.positive_code = positive_code
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the atoms from `X`, `(n_samples, n_features)`. `y` is ignored."""
        X = validate_data(self, X, dtype=_DTYPES)
        signals = SignalSampler(as_tensor(X, "X"), self._atom_count())
        if not signals.weight:
            raise ValueError("X is all zeros, so there is nothing to learn from it")
        return self._learn(self._start(signals), signals, self.max_iter)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learn from one more part of the data, weighted by its number of samples."""
        first = not hasattr(self, "components_")
        X = validate_data(self, X, dtype=_DTYPES if first else self.components_.dtype, reset=first)
        signals = SignalSampler(as_tensor(X, "X"), self._atom_count())
        learner = self._start(signals) if first else self._resume()
        batches, left = len(X) / learner.batch_size, max(learner.planned - learner.seen, 0)
        return self._learn(learner, signals, max(batches, min(_EARLY_PASSES * batches, left)))

    def transform(self, X: Any) -> np.ndarray:
        """The sparse codes, `(n_samples, n_components)`."""
        check_is_fitted(self)
        Y = as_tensor(validate_data(self, X, dtype=_DTYPES, reset=False), "X")
        atoms = as_tensor(self.components_, "components_").to(Y.dtype)
        _, k, positive = self._coding(len(atoms))
        return encode(atoms, Y, k, positive).numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that the codes `X` stand for, `(n_samples, n_features)`."""
        check_is_fitted(self)
        codes, n = check_array(X, accept_sparse=True, dtype=_DTYPES), len(self.components_)
        if codes.shape[1] != n:
            raise ValueError(f"X has {codes.shape[1]} columns, but there are {n} atoms")
        return codes @ self.components_

    def _atom_count(self) -> int:
        if self.n_components is not None:
            return int(check_scalar(self.n_components, "n_components", Integral, min_val=1))
        return self.n_features_in_ if self.dict_init is None else len(self.dict_init)

    def _start(self, signals: SignalSampler) -> Learner:
        n, m, first = self._atom_count(), self.n_features_in_, self.dict_init
        if first is not None:
            first = check_array(first, dtype=_DTYPES, input_name="dict_init")
            if first.shape != (n, m):
                raise ValueError(
                    f"dict_init must have shape (n_components, n_features) = {(n, m)},"
                    f" not {first.shape}"
                )
            first = as_tensor(first, "dict_init")
        check_scalar(self.max_iter, "max_iter", Integral, min_val=1)
        drawn = check_random_state(self.random_state).randint(2**31 - 1)
        seed = self.random_state if isinstance(self.random_state, Integral) else drawn
        return Learner.starting(signals, n, int(self.max_iter), int(seed), first)

    def _resume(self) -> Learner:
        if self.n_components not in (None, len(self.components_)):
            raise ValueError(
                f"n_components is {self.n_components}, but {len(self.components_)} atoms have been"
                " learned so far. Call fit to start again"
            )
        state: dict[str, Any] = {
            name: torch.tensor(value) if isinstance(value, np.ndarray) else value
            for name, value in {**self._state, "atoms": self.components_}.items()
        }
        state["atoms"] = normalise(state["atoms"])[0]
        return Learner(**state)

    def _learn(self, learner: Learner, signals: SignalSampler, batches: float) -> Self:
        k, _, positive = self._coding(len(learner.atoms))
        learner.learn(signals, k, batches, positive)
        self._state = {
            name: value.numpy() if isinstance(value, torch.Tensor) else value
            for name, value in vars(learner).items()
        }
        self.components_, self.n_iter_ = self._state.pop("atoms"), learner.steps
        return self

    def _coding(self, n: int) -> tuple[int, int, bool]:
        """The most nonzeros in `fit` and in `transform`, and whether they must be positive."""
        most = min(n, self.n_features_in_)

        def checked(name: str, default: int) -> int:
            if (k := getattr(self, name)) is None:
                return default
            return int(check_scalar(k, name, Integral, min_val=1, max_val=most))

        k = checked("n_nonzero_coefs", min(max(self.n_features_in_ // 10, 1), most))
        positive = check_scalar(self.positive_code, "positive_code", (bool, np.bool_))
        return k, checked("transform_n_nonzero_coefs", k), bool(positive)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
