"""Any message as plain values, field for field. It is read back into the message, so that the
wire's decoders check it as they would any other."""

import math
from typing import Any

import numpy as np
from google.protobuf.descriptor import FieldDescriptor

from pilotglm_common.model.census import check_all_cells
from pilotglm_common.wire.fields import MalformedError, decode_level, encode_level, require

_HEX = ("stamp", "mark")  # any other bytes are doubles
_LISTS = {"Levels": "levels", "Labels": "labels"}  # messages that only wrap one


def plain_number(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)


def plain_numbers(values: Any) -> list[Any]:
    found: list[Any] = values.tolist()
    return found if np.isfinite(values).all() else list(map(plain_number, found))


def numbers_from(plain: Any) -> bytes:
    require(isinstance(plain, list), "list of numbers")
    return np.array(list(map(_number_from, plain)), "<f8").tobytes()


def to_plain(message: Any) -> Any:
    kind = message.DESCRIPTOR.name
    if kind == "Level":
        return {"digits": message.digits} if message.digits else decode_level(message)
    if kind == "Cells":
        return _cells_to_plain(message)
    found = {
        field.name: [_to_plain(field, x) for x in value]
        if field.is_repeated
        else _to_plain(field, value)
        for field, value in message.ListFields()
    }
    return found.get(_LISTS[kind], []) if kind in _LISTS else found


def from_plain(plain: Any, message: Any) -> None:
    """Fills the message."""
    try:
        _fill(plain, message)
    except (TypeError, ValueError, KeyError, AttributeError, OverflowError):
        raise MalformedError(f"Malformed message: bad {message.DESCRIPTOR.name}.") from None


def _to_plain(field: Any, value: Any) -> Any:
    if field.type == FieldDescriptor.TYPE_MESSAGE:
        return to_plain(value)
    if field.type == FieldDescriptor.TYPE_BYTES:
        return value.hex() if field.name in _HEX else plain_numbers(np.frombuffer(value, "<f8"))
    if field.type == FieldDescriptor.TYPE_FIXED64:  # many tools would round so long a number
        return f"{value:016x}"
    if field.name in ("label", "labels"):
        return _shown(value)
    return plain_number(value) if isinstance(value, float) else value


def _fill(plain: Any, message: Any) -> None:
    kind = message.DESCRIPTOR.name
    message.SetInParent()
    if kind == "Level" and not isinstance(plain, dict):
        require(isinstance(plain, str | int | float), "level")
        message.CopyFrom(encode_level(plain))
        return
    if kind == "Cells":
        _fill_cells(plain, message)
        return
    for name, value in ({_LISTS[kind]: plain} if kind in _LISTS else plain).items():
        field = message.DESCRIPTOR.fields_by_name.get(name)
        require(
            field is not None and field.is_repeated <= isinstance(value, list),
            f"field {name[:40]!r}",
        )
        own = getattr(message, name)
        if field.type == FieldDescriptor.TYPE_MESSAGE:
            for each in value if field.is_repeated else [value]:
                _fill(each, own.add() if field.is_repeated else own)
        elif field.is_repeated:
            own.extend(_scalar(field, each) for each in value)
        else:
            setattr(message, name, _scalar(field, value))


def _scalar(field: Any, plain: Any) -> Any:
    if field.type == FieldDescriptor.TYPE_BYTES:
        return bytes.fromhex(plain) if field.name in _HEX else numbers_from(plain)
    if field.type == FieldDescriptor.TYPE_FIXED64:
        return int(plain, 16)
    if field.name in ("label", "labels"):
        return _meant(plain)
    return _number_from(plain) if field.type == FieldDescriptor.TYPE_DOUBLE else plain


def _number_from(plain: Any) -> float:
    require(type(plain) in (int, float) or plain in ("nan", "inf", "-inf"), "number")
    return float(plain)


def _shown(label: str) -> str:
    """The response, offset and weights are <response> and so on. A label's own < is doubled."""
    return f"<{label[1:]}>" if label.startswith("\0") else "<" * label.startswith("<") + label


def _meant(shown: str) -> str:
    if not shown.startswith("<"):
        return shown
    return shown[1:] if shown.startswith("<<") else "\0" + shown[1:-1]


def _cells_to_plain(message: Any) -> dict[str, Any]:
    """A line for each cell that has rows: its levels, and then its rows of each outcome."""
    *axes, outcomes = map(to_plain, message.axes)
    counts = np.frombuffer(message.counts, "<i8").reshape(*map(len, axes), len(outcomes))
    lines = [
        [*(axis[i] for axis, i in zip(axes, index, strict=True)), *counts[tuple(index)].tolist()]
        for index in np.argwhere(counts.any(axis=-1))
    ]
    return {"labels": list(map(_shown, message.labels)), "outcomes": outcomes, "rows": lines}


def _fill_cells(plain: Any, message: Any) -> None:
    labels, lines = plain["labels"], plain["rows"]
    message.labels.extend(map(_meant, labels))
    places = []
    for k in range(len(labels)):
        written, axis = {repr(line[k]): line[k] for line in lines}, message.axes.add()
        _fill(list(written.values()), axis)
        keys = dict(zip(written, map(decode_level, axis.levels), strict=True))
        order = {key: i for i, key in enumerate(sorted(written, key=keys.__getitem__))}
        axis.levels.sort(key=decode_level)
        places.append([order[repr(line[k])] for line in lines])
    _fill(plain["outcomes"], message.axes.add())
    shape = [len(axis.levels) for axis in message.axes]
    check_all_cells(math.prod(shape))
    counts = np.zeros(shape, "<i8")
    counts[tuple(places)] = np.array([line[len(labels) :] for line in lines], "<i8")
    message.counts = counts.tobytes()
