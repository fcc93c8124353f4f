"""A regressor and a classifier for scikit-learn's pipelines. They need the `sklearn` extra."""

import warnings
from typing import Any, Self

import numpy as np

import pilotglm
from pilotglm_common.errors import PilotGLMWarning

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError("pilotglm.sklearn needs: pip install 'pilotglm[sklearn]'") from error

__all__ = ["GLMClassifier", "GLMRegressor"]
_RESPONSE, _WEIGHTS = ".response", ".weights"
_RIDGE = 1e-3


class _GLM(BaseEstimator):  # type: ignore[misc]
    """With no formula, every column is a number and a term, as in scikit-learn's own models."""

    formula: str | None
    fit_intercept: bool
    max_rounds: int
    intercept_: Any

    def _columns(self, rows: Any, reset: bool) -> dict[str, Any]:
        if self.formula is not None and hasattr(rows, "columns"):
            validate_data(self, rows, reset=reset, skip_check_array=True)
            return {str(name): rows[name] for name in rows.columns}
        numbers = validate_data(self, rows, reset=reset, dtype=np.float64)
        return {f"x{j}": np.ascontiguousarray(column) for j, column in enumerate(numbers.T)}

    def _fit(self, rows: Any, y: Any, sample_weight: Any, **options: Any) -> Self:
        columns = self._columns(rows, reset=True)
        count, names = len(next(iter(columns.values()))), list(columns)
        if len(y) != count:
            raise ValueError(f"X has {count:,} samples, and y has {len(y):,}.")
        if count == 1:
            raise ValueError("A model cannot be fitted to one sample.")
        columns[_RESPONSE], terms = y, self.formula or " + ".join(names)
        if sample_weight is not None:
            columns[_WEIGHTS] = check_array(sample_weight, ensure_2d=False, dtype=np.float64)
            if columns[_WEIGHTS].shape != (count,) or not columns[_WEIGHTS].any():
                raise ValueError("sample_weight needs one weight for each row, and not all zero.")
            options["weights"] = _WEIGHTS
            terms += f" - {_WEIGHTS}" * (self.formula is not None and "." in terms.split())
        formula = f"{_RESPONSE} ~ {terms.rpartition('~')[2]}{'' if self.fit_intercept else ' + 0'}"
        if self.formula is None and options["penalty"] is None and len(names) >= count:
            message = f"There are more coefficients than rows, so a ridge of {_RIDGE} is added."
            warnings.warn(message, PilotGLMWarning, stacklevel=3)
            options |= {"penalty": _RIDGE, "l1_ratio": 0}
        try:
            self.fit_ = pilotglm.fit(formula, data=columns, max_rounds=self.max_rounds, **options)
        except (pilotglm.DataError, pilotglm.UsageError) as error:
            raise ValueError(str(error)) from error
        found = {k: float(np.nan_to_num(x)) for k, x in self.fit_.coefficients.items()}
        self.intercept_ = found.pop("Intercept", 0.0)
        self.coef_, self.n_iter_ = np.array(list(found.values())), self.fit_.rounds
        return self

    def _predict(self, rows: Any, scale: str) -> Any:
        check_is_fitted(self)
        try:
            return self.fit_.predict(self._columns(rows, reset=False), scale=scale)
        except pilotglm.DataError as error:
            raise ValueError(str(error).partition(" Use --")[0]) from error


class GLMRegressor(RegressorMixin, _GLM):  # type: ignore[misc]
    """A GLM of a number. After `fit`, the attribute `fit_` is the `pilotglm.Fit`.

    Args:
        formula: The terms, such as `"ns(age, df = 4) + region"`, for a DataFrame. The columns of an
            array are `x0`, `x1` and so on. The other arguments are those of `pilotglm.fit`.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: str = "gaussian",
        link: str | None = None,
        power: float | None = None,
        theta: float | None = None,
        penalty: float | str | None = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        max_rounds: int = 25,
    ) -> None:
        self.formula, self.family, self.link, self.power = formula, family, link, power
        self.theta, self.penalty, self.l1_ratio = theta, penalty, l1_ratio
        self.fit_intercept, self.max_rounds = fit_intercept, max_rounds

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        y = check_array(_given(y), ensure_2d=False, dtype=np.float64, input_name="y")
        names = ("family", "link", "power", "theta", "penalty", "l1_ratio")
        options = {name: getattr(self, name) for name in names}
        return self._fit(X, column_or_1d(y, warn=True), sample_weight, **options)

    def predict(self, X: Any) -> Any:
        return self._predict(X, "response")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags


class GLMClassifier(ClassifierMixin, _GLM):  # type: ignore[misc]
    """A binomial GLM of two classes. Its arguments and its `fit_` are as in `GLMRegressor`."""

    def __init__(
        self,
        formula: str | None = None,
        *,
        link: str = "logit",
        penalty: float | str | None = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        max_rounds: int = 25,
    ) -> None:
        self.formula, self.link, self.penalty, self.l1_ratio = formula, link, penalty, l1_ratio
        self.fit_intercept, self.max_rounds = fit_intercept, max_rounds

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        y = column_or_1d(_given(y), warn=True)
        check_classification_targets(y)
        if (kind := type_of_target(y)) != "binary":
            raise ValueError(f"Only binary classification is supported. The target is {kind}.")
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights = (
            np.ones(len(y))
            if np.asarray(sample_weight).shape != y.shape
            else np.asarray(sample_weight)
        )
        if len(np.unique(codes[weights != 0])) == 1:
            raise ValueError("The rows hold only one class, and a classifier needs two.")
        options = {name: getattr(self, name) for name in ("link", "penalty", "l1_ratio")}
        self._fit(X, codes.astype(np.float64), sample_weight, family="binomial", **options)
        self.coef_, self.intercept_ = self.coef_[None], np.array([self.intercept_])
        return self

    def predict_proba(self, X: Any) -> Any:
        return np.column_stack([1 - (chances := self._predict(X, "response")), chances])

    def predict(self, X: Any) -> Any:
        if np.isnan(chances := self._predict(X, "response")).any():
            raise ValueError("Some rows have a missing value, and so have no class.")
        return self.classes_[(chances > 0.5).astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _given(y: Any) -> Any:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return y
