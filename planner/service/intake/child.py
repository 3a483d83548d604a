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
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Thread, Timer
from typing import Any

from planner.model.errors import InputError

LONGEST_CALL_SECONDS = 600  # input at the size limits takes several minutes
_FIRST_TO_BE_KILLED = "1000"  # when memory runs out


class Child:
    """A Child is a process that holds a copy of `resident`. It ends with this process, even at a kill."""

    def __init__(self, resident: object) -> None:
        self._unsent = [resident]
        search_path = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            process_group=0,  # out of reach of Ctrl-C
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def call(self, function: Callable[[Any], Any]) -> Any:
        """Return `function(resident)`, or raise InputError if the process dies or hangs."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        deadline, timer = time.monotonic() + LONGEST_CALL_SECONDS, Timer(LONGEST_CALL_SECONDS, self.end)
        timer.daemon = True
        timer.start()
        try:
            while self._unsent:
                pickle.dump(self._unsent.pop(), requests)
            pickle.dump(function, requests)
            requests.flush()
            answer = pickle.load(answers)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            self.end()
            raise InputError(f"the process that reads it {self._fate(deadline)}") from None
        finally:
            timer.cancel()
        if isinstance(answer, Exception):
            raise answer
        return answer

    def end(self) -> None:
        """Kill the process without waiting for it. Any thread may, and a call that is under way fails."""
        self._process.kill()
        Thread(target=self._reap, daemon=True).start()

    def _reap(self) -> None:
        with suppress(OSError), self._process:  # closes the pipes, though what is buffered cannot be written
            self._process.wait()

    def _fate(self, deadline: float) -> str:
        status = self._process.wait()
        if time.monotonic() >= deadline:
            return f"had not finished after {LONGEST_CALL_SECONDS} s"
        if status == -signal.SIGKILL:
            return "was killed, as when memory runs out"
        return f"ended with {f'signal {-status}' if status < 0 else f'status {status}'}"


def _serve() -> None:
    """Answer calls until standard input closes. They run on a thread, so that its end is seen at once."""
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_FIRST_TO_BE_KILLED)
    sys.stdout = sys.stderr  # a stray print must not spoil an answer
    with suppress(EOFError):
        resident = pickle.load(sys.stdin.buffer)
        while True:
            Thread(target=_answer, args=(pickle.load(sys.stdin.buffer), resident), daemon=True).start()
    os._exit(0)


def _answer(function: Callable[[Any], Any], resident: object) -> None:
    try:
        answer = pickle.dumps(function(resident))
    except MemoryError:
        signal.raise_signal(signal.SIGKILL)
    except Exception:  # noqa: BLE001 - it is raised in the parent; not every exception can be pickled
        answer = pickle.dumps(RuntimeError(traceback.format_exc()))
    with open(1, "wb", closefd=False) as answers:
        answers.write(answer)
    del answer
    with suppress(AttributeError):  # glibc keeps the memory that parsing has freed, until it is asked
        ctypes.CDLL(None).malloc_trim(0)


if __name__ == "__main__":
    _serve()
