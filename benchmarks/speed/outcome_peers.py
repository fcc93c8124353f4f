"""Times one peer on one of the models in outcomes.py, from the files to its coefficients."""

import contextlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow.parquet as pq

_Fitter = Callable[[Any, Any], Any]  # of the columns, and of the table


def _scikit_learn(solver: str, response: str) -> _Fitter:
    from sklearn.linear_model import LogisticRegression

    # This leaves lbfgs 0.03 standard errors from the MLE, which is about where we are.
    model = LogisticRegression(C=np.inf, solver=solver, tol=1e-5, max_iter=1_000)
    return lambda x, frame: model.fit(x, frame[response].to_numpy())


def _statsmodels(family: str, response: str) -> _Fitter:
    from statsmodels.discrete import count_model, truncated_model
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    def fit(x: Any, frame: Any) -> Any:
        y, options = frame[response].to_numpy(), {"method": "bfgs", "maxiter": 500, "disp": 0}
        if family == "ordinal":
            return OrderedModel(y, x, distr="logit").fit(skip_hessian=True, **options)
        x, is_poisson = np.column_stack([np.ones(len(x)), x]), family.endswith("poisson")
        if family.startswith("hurdle"):
            kind = "poisson" if is_poisson else "negbin"
            return truncated_model.HurdleCountModel(y, x, dist=kind).fit(**options)
        model = (
            count_model.ZeroInflatedPoisson
            if is_poisson
            else count_model.ZeroInflatedNegativeBinomialP
        )
        return model(y, x, exog_infl=x).fit(skip_hessian=True, **options)

    return fit


def _lifelines(family: str) -> _Fitter:
    import lifelines

    names = {"weibull": "Weibull", "loglogistic": "LogLogistic", "lognormal": "LogNormal"}
    name = "CoxPH" if family == "cox" else f"{names[family]}AFT"
    return lambda _, frame: getattr(lifelines, f"{name}Fitter")().fit(frame, "time", "event")


def main() -> None:
    peer, family, response, columns, files = json.loads(sys.argv[1])
    if peer == "lifelines":
        fit, responses = _lifelines(family), ["time", "event"]
    elif peer == "statsmodels":
        fit, responses = _statsmodels(family, response), [response]
    else:
        fit, responses = _scikit_learn(peer.split(", ")[1], response), [response]
    warnings.simplefilter("ignore")
    np.ones(
        4 << 30, np.uint8
    )  # as `touch_memory` does, which lifelines' own packages cannot import
    began = time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        frame = pq.read_table(files, columns=[*columns, *responses]).to_pandas()
        fit(frame[columns].to_numpy(), frame)
    print(time.perf_counter() - began)


if __name__ == "__main__":
    main()
