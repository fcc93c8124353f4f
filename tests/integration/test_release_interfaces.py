"""Every name that a program may have taken from a release is still there."""

import json

import pytest

from tests.releases import FIRST, SECOND, python, unpacked

pytestmark = pytest.mark.slow
# Prints each public name, argument, flag and protobuf field, with what a caller relies on.
INTERFACE = """
import inspect, json
import pilotglm, typer.main
from pilotglm.cli import main
from pilotglm_common.wire.generated.pilotglm_pb2 import DESCRIPTOR

def arguments(name, function):
    for k, each in enumerate(inspect.signature(function).parameters.values()):
        place = k if each.kind <= each.POSITIONAL_OR_KEYWORD else ""
        yield f"{name}({'**' if each.kind == each.VAR_KEYWORD else each.name}) {place}"
        if each.default is not each.empty:
            yield f"{name}({each.name}={each.default!r})"

def python_names():
    fit = pilotglm.fit("y ~ x", family="gaussian", data={"y": [1, 3, 2, 5], "x": [1, 2, 3, 4]})
    scored = [fit.evaluate({"y": [1, 3], "x": [1, 2]})] if hasattr(fit, "evaluate") else []
    for owner in (pilotglm, fit, *scored):
        names = getattr(owner, "__all__", [x for x in dir(owner) if not x.startswith("_")])
        for name in names:
            yield (label := f"{type(owner).__name__}.{name}")
            if inspect.isroutine(value := getattr(owner, name)):
                yield from arguments(label, value)
            elif inspect.isclass(value):
                yield from (f"{label} is a {x.__name__}" for x in value.__mro__)

def flags():
    app = main.app if hasattr(main, "app") else main.application()
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            yield from (f"{name} {x} {each.envvar}" for x in each.opts if x.startswith("-"))

def fields(messages):
    for message in messages:
        yield from (f"{x.full_name} = {x.number}, of type {x.type}" for x in message.fields)
        yield from fields(message.nested_types)

calls = [x.full_name for x in DESCRIPTOR.services_by_name["Worker"].methods]
messages = DESCRIPTOR.message_types_by_name.values()
print(json.dumps([*python_names(), *flags(), *calls, *fields(messages)]))
"""


@pytest.mark.parametrize("commit", [FIRST, SECOND])
def test_no_name_flag_or_field_of_a_release_is_lost(commit, tmp_path):
    released, today = (
        set(json.loads(python(each, "-c", INTERFACE))) for each in (unpacked(commit, tmp_path), {})
    )
    assert {"Fit.predict", "fit --family None", "pilotglm.v1.Worker.SamplePilot"} <= released
    assert released - today == set()
