"""A model saved by a release predicts as it did, even where a new fit reads the rows better."""

import json

import numpy as np
import pytest

import pilotglm
from tests import stored_by_ea5bcec as second
from tests.released_models import CASES, FOLDER
from tests.releases import assert_keeps

PREDICTIONS = json.loads((FOLDER / "predictions.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_it_predicts_as_it_did_and_again_once_saved_anew(name, tmp_path):
    (folder := tmp_path / "data").mkdir()
    data, model = CASES[name][1](folder), pilotglm.load(FOLDER / f"{name}.json")
    model.save(tmp_path / "again.json")
    for each in (model, pilotglm.load(tmp_path / "again.json")):
        np.testing.assert_allclose(each.predict(data), PREDICTIONS[name], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("name", second.MODELS)
def test_the_second_releases_models_open_whole(name, tmp_path):
    wanted = json.loads((second.FOLDER / "answers.json").read_text())[name]
    (tmp_path / "model.json").write_text(text := second.saved_text(name))
    model = pilotglm.load(tmp_path / "model.json")
    assert_keeps(model.to_dict(), json.loads(text), rel=1e-12)
    assert "Intercept" in model.summary()
    model.save(tmp_path / "again.json")
    for each in (model, pilotglm.load(tmp_path / "again.json")):
        found = second.predictions(each, second.rows_of(name)[1])
        np.testing.assert_allclose(found, wanted, rtol=1e-10)
