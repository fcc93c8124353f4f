"""Models saved by the release 78d7ee7, and its predictions from them.

With that commit installed, `python tests/released_models.py` writes reference/released/ again.
"""

import json
import tempfile
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

FOLDER = Path(__file__).parent / "reference" / "released"
G = np.tile([0, 1, 2, 3], 6)
Y = np.array([0.0, 3, 1, 5])[G] + np.sin(np.arange(len(G)))


def frame(*values, dtype=None):
    return lambda _: pd.DataFrame({"y": Y, "v": pd.Series(values, dtype=dtype).take(G).array})


def arrow(values, arrow_type):
    return lambda _: pa.table({"y": Y, "v": pa.array(values, arrow_type).take(G)})


def csv(*values):
    def write(folder):
        frame(*values)(None).to_csv(folder / "a.csv", index=False)
        return folder / "a.csv"

    return write


def folders(*names):
    def write(folder):
        for k, name in enumerate(names):
            (folder / f"v={name}").mkdir()
            pd.DataFrame({"y": Y[k::4]}).to_parquet(folder / f"v={name}" / "a.parquet")
        return folder

    return write


HOURS = pd.date_range("2022-06-01 06:00", periods=4, freq="6h")
DAYS = pd.date_range("2022-06-01", periods=4)
GRADES = ["none", "low", "mid", "high"]
CASES = {
    "noon-with-a-T": ("y ~ I(v > '2022-06-01T12:00:00')", frame(*HOURS)),
    "noon-with-a-space": ("y ~ I(v > '2022-06-01 12:00')", frame(*HOURS)),
    "days": ("y ~ C(v)", arrow(DAYS.date, pa.date32())),
    "zoned-levels": ("y ~ C(v)", frame(*DAYS.tz_localize("Europe/Berlin"))),
    "zoned-comparison": ("y ~ I(v >= '2022-06-03')", frame(*DAYS.tz_localize("Europe/Berlin"))),
    "times-of-day": ("y ~ I(v > '12:00')", arrow(HOURS.time, pa.time64("us"))),
    "period-levels": ("y ~ C(v)", frame(*pd.period_range("2022-01", periods=4, freq="M"))),
    "period-slope": ("y ~ v", frame(*pd.period_range("2022-01", periods=4, freq="M"))),
    "integer-category": ("y ~ v", frame(1, 2, 3, 4, dtype="category")),
    "text-category": ("y ~ v", frame(*GRADES, dtype=pd.CategoricalDtype(GRADES))),
    "ordered": ("y ~ I(v >= 'mid')", frame(*GRADES, dtype=pd.CategoricalDtype(GRADES, True))),
    "float32-comparison": ("y ~ I(v > 0.2)", frame(0.1, 0.2, 0.3, 0.4, dtype="float32")),
    "float32-levels": ("y ~ C(v)", frame(0.1, 0.2, 0.3, 0.4, dtype="float32")),
    "long-integers": (f"y ~ I(v == {2**60 + 2})", frame(1, 2**60 + 1, 2**60 + 2, 4)),
    "long-decimals": (
        "y ~ C(v)",
        arrow([Decimal(x) for x in (1, 2**60 + 1, 2**60 + 2, 4)], pa.decimal128(38, 0)),
    ),
    "uuids": ("y ~ C(v)", arrow([uuid.UUID(int=7**k).bytes for k in range(40, 44)], pa.uuid())),
    "csv-dates": ("y ~ C(v)", csv("28.01.2023", "28.02.2023", "28.03.2023", "28.04.2023")),
    "csv-one-date": ("y ~ I(v == '2023/02/28')", csv(*(f"2023/0{k}/28" for k in range(1, 5)))),
    "csv-offsets": ("y ~ I(v >= '2022-06-03')", csv(*DAYS.tz_localize("Europe/Berlin"))),
    "csv-dots": ("y ~ C(v)", csv("1", "2", "3", ".")),
    "csv-codes": ("y ~ C(v)", csv("3.1", "3.10", "3.2", "04")),
    "null-folder": ("y ~ v", folders("1", "2", "3", "NULL")),
}

if __name__ == "__main__":
    import pilotglm

    predictions = {}
    for name, (formula, make) in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            data = make(Path(scratch))
            fit = pilotglm.fit(formula, family="gaussian", data=data)
            predictions[name] = fit.predict(data).tolist()
            saved = json.dumps(fit.to_dict()).replace(scratch, "data")
        (FOLDER / f"{name}.json").write_text(saved + "\n")
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in predictions.items()]
    (FOLDER / "predictions.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
