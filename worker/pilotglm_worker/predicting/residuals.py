"""Each row's residual, as R's `residuals.glm` defines it."""

from dataclasses import replace

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel.means import means_at, slopes_at
from pilotglm_common.kernel.rows import row_deviances
from pilotglm_common.message_text import counted
from pilotglm_common.model.design import Design
from pilotglm_common.model.frame import WEIGHTS
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.faults import Faults
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import frame_from
from pilotglm_worker.scanning.new_rows import new_response


@np.errstate(all="ignore")
def residuals_of(kind: str, model: Model, design: Design, batch: Batch, eta: Floats) -> Floats:
    """They are NaN where the linear predictor is, and for a row with no response or no weight."""
    own, family = replace(model, variables=(), offsets=()), model.family
    framed, faults = frame_from(own, KeptRows(own, batch.of(own.columns))), Faults()
    found, frame = np.full(batch.rows, np.nan), framed.frame
    if frame.rows:
        y, others = new_response(design, frame)
        faults.check_range(model, y, "Recode it, or ask for no residuals.")
        if len(others) > 1:
            raise DataError(f"The response {model.response.label} has more than two values.")
    for message, count in {**framed.left_out.faults, **faults.counts}.items():
        raise DataError(message.replace("{rows}", f"at least {counted(count, 'row')}"))
    if not frame.rows:
        return found
    rows = slice(None) if framed.rows.places is None else framed.rows.places
    eta, weights = np.ascontiguousarray(eta[rows]), frame.optional(WEIGHTS)
    mu, _, variance = means_at(family, eta)
    gaps, weight = y - mu, 1.0 if weights is None else weights
    if kind == "pearson":
        values = gaps * np.sqrt(weight / (1.0 if variance is None else variance))
    elif kind == "deviance":
        values = np.sign(gaps) * np.sqrt(weight * np.maximum(row_deviances(family, eta, y), 0))
    else:
        values = gaps / slopes_at(family, eta)[1] if kind == "working" else gaps
    found[rows] = np.where(gaps == 0, 0.0, values)  # as where there is no exposure
    return found
