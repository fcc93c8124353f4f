"""Eight callers fit two tables while tokens are rotated and replicas are killed."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import pilotglm
from tests.commands import free_address
from tests.data import simulate, write_shards

pytestmark = pytest.mark.slow
CALLERS, KILLS = 8, 6
MODELS = [
    ("first", "y ~ x1 + group", {"family": "binomial"}),
    ("first", "size ~ ns(x1, 3) + x2", {"family": "gaussian", "cov": "robust"}),
    ("second", "y ~ x1 + group", {"family": "binomial"}),
    ("second", "count ~ x1 + offset(log(exposure))", {"family": "poisson", "max_rounds": 25}),
]


def replace(path, text):
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def test_every_model_has_one_answer_and_no_call_is_dropped(start, tmp_path):
    tables = {}
    for seed, name in enumerate(("first", "second")):
        (tmp_path / name).mkdir()
        tables[name] = write_shards(simulate(200_000, seed), tmp_path / name, 2)

    def rotate(number):
        """A token stays valid for a turn after its caller has a new one."""
        lines = (f"caller{k} t{k}-{n}\n" for k in range(CALLERS) for n in (number - 1, number))
        replace(tmp_path / "tokens", "".join(lines))
        for k in range(CALLERS):
            replace(tmp_path / f"token{k}", f"t{k}-{number}")

    def arguments(place):
        own = [f"--table={name}={paths[place // 2]}" for name, paths in tables.items()]
        flags = ["--tokens", tmp_path / "tokens", "--memory=8MiB", "--listen", places[place]]
        return [tables["first"][place // 2], *own, *flags]

    def call(k):
        found = []
        while not ended.is_set():
            number = k + len(found)
            table, formula, options = MODELS[number % len(MODELS)]
            asked = {"table": table, "token_file": tmp_path / f"token{k}", "timeout": 120}
            fit = pilotglm.fit(formula, workers=replicas, threads=1, **asked, **options)
            found.append((number % len(MODELS), tuple(fit.coefficients.values()), fit.deviance))
        return found

    rotate(0)
    places, ended = [free_address() for _ in range(4)], threading.Event()
    replicas = ["|".join(places[:2]), "|".join(places[2:])]
    running = list(start(*map(arguments, range(4))))
    with ThreadPoolExecutor(CALLERS) as pool:
        callers = [pool.submit(call, k) for k in range(CALLERS)]
        try:
            for turn in range(KILLS):
                time.sleep(1)
                rotate(turn + 1)
                running[turn % 4].kill()
                (running[turn % 4],) = start(arguments(turn % 4))
        finally:
            ended.set()
    answers = [each for caller in callers for each in caller.result()]
    assert len(answers) > 2 * CALLERS and len(set(answers)) == len(MODELS)
    for number, coefficients, _ in set(answers):
        table, formula, options = MODELS[number]
        local = pilotglm.fit(formula, data=tables[table], **options)
        assert coefficients == pytest.approx(tuple(local.coefficients.values()), rel=1e-9)
