"""Keeps an object in a process of its own, and calls functions on it there. This file is also that program.

multiprocessing would either fork a process that has threads, or run the user's main script again.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from threading import Lock, Thread, Timer
from typing import Any, BinaryIO, TypeVar, cast

from planner.model.errors import InputError

Result = TypeVar("Result")

_FIRST_TO_BE_KILLED = "1000"  # when memory runs out
_CLOSING_SECONDS = 1.0
_LONG_CALL_SECONDS = 0.05  # a shorter one has used too little memory to be worth handing back


class ChildError(InputError):
    """The process has died, or was ended because it hung. It takes no more calls."""


class Child:
    """A Child is a process that holds a copy of `resident`. It ends with this process, even at a kill.

    `role` is what messages call it, as in "the process that reads it". It works in `folder`, or else here.
    """

    def __init__(self, resident: object, role: str, folder: str | None = None) -> None:
        self._unsent, self._role, self._turn = [resident], role, Lock()
        search_path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            process_group=0,  # out of reach of Ctrl-C
        )
        weakref.finalize(self, _close, self._process)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[[Any], Result], seconds: float) -> Result:
        """Return `function(resident)`, or raise ChildError if the process dies or takes over `seconds`.

        An InputError arrives as itself, and any other as a RuntimeError. Calls from several threads take
        turns, and the time counts from a call's turn. Threads that a function starts go on after it.
        """
        request = pickle.dumps(function)
        with self._turn:
            answer = self._exchange(request, seconds)
        if isinstance(answer, Exception):
            raise answer
        return cast(Result, answer)

    def _exchange(self, request: bytes, seconds: float) -> object:
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        deadline, timer = time.monotonic() + seconds, Timer(seconds, self.end)
        timer.daemon = True
        timer.start()
        try:
            while self._unsent:
                pickle.dump(self._unsent.pop(), requests)
            requests.write(request)
            requests.flush()
            return pickle.load(answers)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            is_late = time.monotonic() >= deadline
            self.end()
            fate = _fate(self._process.wait())
            raise ChildError(
                f"{self._role} {f'had not finished after {seconds:g} s' if is_late else fate}"
            ) from None
        except BaseException:  # as at Ctrl-C: the next call would get this one's answer
            self.end()
            raise
        finally:
            timer.cancel()

    def end(self) -> None:
        """Kill the process without waiting for it. Any thread may, and a call that is under way fails."""
        self._process.kill()
        Thread(target=self._reap, daemon=True).start()

    def _reap(self) -> None:
        with suppress(OSError), self._process:  # closes the pipes, though what is buffered cannot be written
            self._process.wait()


def _close(process: subprocess.Popen[bytes]) -> None:
    """End a process that is still kept as Python exits, which would else warn of it and of its pipes."""
    process.kill()
    with suppress(OSError, ValueError, subprocess.TimeoutExpired):
        process.communicate(timeout=_CLOSING_SECONDS)


def hand_back_memory() -> None:
    """Return freed memory to the system. glibc keeps it until it is asked."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _fate(status: int) -> str:
    if status == -signal.SIGKILL:
        return "was killed, as when memory runs out"
    return f"crashed ({signal.strsignal(-status)})" if status < 0 else f"ended with status {status}"


def _serve() -> None:
    """Answer calls until standard input closes. They run on a thread, so that its end is seen at once."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_FIRST_TO_BE_KILLED)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print, be it from C, must not spoil an answer
    calls = SimpleQueue[Callable[[Any], Any]]()
    try:
        Thread(target=_work, args=(calls, pickle.load(sys.stdin.buffer), answers), daemon=True).start()
        while True:
            calls.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(1)  # whatever other threads still do


def _work(calls: SimpleQueue[Callable[[Any], Any]], resident: object, answers: BinaryIO) -> None:
    while True:
        function = calls.get()
        began = time.monotonic()
        answers.write(_answer(function, resident))
        answers.flush()
        del function
        if time.monotonic() - began > _LONG_CALL_SECONDS:
            hand_back_memory()


def _answer(function: Callable[[Any], Any], resident: object) -> bytes:
    try:
        return pickle.dumps(function(resident))
    except MemoryError:
        signal.raise_signal(signal.SIGKILL)
        raise
    except InputError as error:
        return pickle.dumps(error)
    except Exception:  # noqa: BLE001 - it is raised in the parent; not every exception can be pickled
        return pickle.dumps(RuntimeError(traceback.format_exc()))


if __name__ == "__main__":
    _serve()
