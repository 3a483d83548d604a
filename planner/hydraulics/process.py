"""Calls functions in the engine's process, so that a crash or a hang in EPANET ends nothing else.

A process is started at the first call, and lives on. A thread that finds all of them busy starts one more,
so no call waits for another.
"""

import copyreg
import io
import os
import pickle
import threading
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

from planner.child import Child, ChildError
from planner.model.errors import explain_os_error
from planner.model.hydraulics import ModelFile

Result = TypeVar("Result")

LONGEST_CALL_SECONDS = 120.0
MOST_IDLE = 3  # processes: the service's loop, its planner and a reload may each use one
MOST_KEPT = 4  # open models in each process

_idle: list["_Process"] = []  # the one that was used last comes last
_idle_lock = threading.Lock()
_unpacking = threading.local()  # holds the model that a mark stands for
_kept: dict[Hashable, Any] = {}  # in the engine's process; in the same order


def call(
    model: ModelFile, function: Callable[..., Result], *arguments: Any, seconds: float = LONGEST_CALL_SECONDS
) -> Result:
    """Return `function(*arguments)`, as worked out in the engine's process.

    Wherever `model` is among the arguments or in the result, as in a problem, its text is not sent again.
    If the engine crashes or takes over `seconds`, a ChildError names the model. The next call starts anew.
    """
    process = _take(model)
    try:
        return process.call(model, partial(function, *arguments), seconds)
    finally:
        _put_back(process)


def kept(key: Hashable, make: Callable[[], Result]) -> Result:
    """In the engine's process, return what `make()` gave for this key. Only the last few are kept."""
    found: Result = _kept.pop(key) if key in _kept else make()
    _kept[key] = found
    if len(_kept) > MOST_KEPT:
        del _kept[next(iter(_kept))]  # an engine closes with its last reference
    return found


class _Process:
    """A process of the engine holds the model of its last call. One thread at a time uses it."""

    def __init__(self) -> None:
        self.child = Child([], "the EPANET engine", folder=os.sep)
        self.model: ModelFile | None = None
        self.thread = 0  # that used it last

    def call(self, model: ModelFile, function: Callable[[], Result], seconds: float) -> Result:
        request = partial(_answer, None if model == self.model else model, _pack(function, model))
        self.model, self.thread = model, threading.get_ident()
        try:
            result: Result = _unpack(self.child.call(request, seconds), model)
        except ChildError as error:
            raise ChildError(f"{model.name}: {error}") from None
        return result


def _take(model: ModelFile) -> _Process:
    """Return an idle process, at best the one in which this thread has left its model open."""
    with _idle_lock:
        while _idle:
            process = max(reversed(_idle), key=lambda each: each.thread == threading.get_ident())
            _idle.remove(process)
            if process.child.is_alive:
                return process
            process.child.end()
    with explain_os_error(f"{model.name}: cannot start a process for the EPANET engine"):
        return _Process()


def _put_back(process: _Process) -> None:
    with _idle_lock:
        _idle.append(process)
        if len(_idle) > MOST_IDLE:
            _idle.pop(0).child.end()


def _answer(new_model: ModelFile | None, request: bytes, held: list[ModelFile]) -> bytes:
    if new_model:
        held[:] = [new_model]
    return _pack(_unpack(request, held[0])(), held[0])


def _pack(value: object, model: ModelFile) -> bytes:
    """Pickle a value, with a mere mark in the place of the model."""

    def reduce(each: ModelFile) -> Any:
        return (_the_model, ()) if each == model else (ModelFile, (each.name, each.digest, each.text))

    pickler = pickle.Pickler(packed := io.BytesIO())
    pickler.dispatch_table = copyreg.dispatch_table | {ModelFile: reduce}
    pickler.dump(value)
    return packed.getvalue()


def _unpack(packed: bytes, model: ModelFile) -> Any:
    _unpacking.model = model
    return pickle.loads(packed)


def _the_model() -> Any:
    return _unpacking.model
