"""A model saved by a release predicts as it did, even where a new fit reads the rows better."""

import json

import numpy as np
import pytest

import pilotglm
from tests.released_models import CASES, FOLDER

PREDICTIONS = json.loads((FOLDER / "predictions.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_it_predicts_as_it_did_and_again_once_saved_anew(name, tmp_path):
    (folder := tmp_path / "data").mkdir()
    data, model = CASES[name][1](folder), pilotglm.load(FOLDER / f"{name}.json")
    model.save(tmp_path / "again.json")
    for each in (model, pilotglm.load(tmp_path / "again.json")):
        np.testing.assert_allclose(each.predict(data), PREDICTIONS[name], rtol=1e-12, atol=1e-12)
