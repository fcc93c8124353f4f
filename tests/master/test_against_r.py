import numpy as np
import pytest

from pilotglm.formula.parsed import Coding
from pilotglm.formula.terms import parse_formula
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model, Variable
from pilotglm_worker.reading.records import decoded, records
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.model_columns import bind
from pilotglm_worker.scanning.model_frames import frame_of
from tests import r_analyses, r_cases
from tests.data import split


@pytest.mark.parametrize("case", r_cases.CASES)
def test_local_shards_equal_r(case):
    r_cases.assert_equals_r(case, data=split(r_cases.rows(), 3))


@pytest.mark.sweep
@pytest.mark.parametrize("case", r_analyses.CASES)
def test_analysts_formulas_equal_r(case, tmp_path):
    r_analyses.assert_equals_r(case, tmp_path, data=split(r_analyses.rows(), 3))


@pytest.mark.parametrize("case", r_analyses.VALUES, ids=lambda case: case["text"])
def test_each_function_has_rs_values_and_labels(case):
    formula = parse_formula(f"y ~ I({case['text']})")
    (variable,) = formula.variables.by_label.values()
    model = Model(Family("gaussian", "identity"), Variable.of_column("x"), (variable,))
    model, snapshot = bind(model, Shard([r_analyses.rows().take(case["rows"])]).snapshot())
    ((part, stored),) = records(snapshot, model.columns, 100)
    framed = frame_of(model, Batch(decoded(part, stored, model.columns), 0, stored.num_rows))

    found, values = np.full(len(case["rows"]), None), framed.frame.series[variable.label]
    if isinstance(values, Coded):
        values = np.array(values.levels, object)[values.codes]
    found[slice(None) if framed.rows.places is None else framed.rows.places] = values
    numbers = (isinstance(x, int | float) for x in case["values"])
    wanted = [
        pytest.approx(x, 1e-11) if n else x for x, n in zip(case["values"], numbers, strict=True)
    ]
    assert found.tolist() == wanted
    assert list(formula.variables.codings.get(variable.label, Coding()).order) == case["levels"]
