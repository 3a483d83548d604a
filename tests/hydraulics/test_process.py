"""The engine's process: it lives on, never makes one thread wait for another, and may crash or hang."""

import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import methodcaller
from pathlib import Path

import pytest

from planner.child import Child, ChildError
from planner.hydraulics import engine, process
from planner.ingest.limits import enforce
from planner.model.errors import InputError
from planner.model.hydraulics import ModelFile

MODEL = ModelFile.of("town.inp", "[TITLE]\n" * 10_000)
call = partial(process.call, MODEL)


def test_a_child_takes_calls_from_many_threads_and_passes_input_errors_on(cleanup):
    child = Child(list(range(200)), "the stack")
    cleanup.callback(child.end)
    with ThreadPoolExecutor(8) as pool:
        popped = pool.map(lambda _: child.call(methodcaller("pop"), 60), range(200))
    assert sorted(popped) == list(range(200))
    with pytest.raises(InputError, match=r"^a.csv: over the limit of 1 \[\]$"):
        child.call(partial(enforce, "a.csv", 2, 1), 60)


def test_a_models_text_is_sent_once_and_not_sent_back(monkeypatch):
    pid, sizes, send = call(os.getpid), [], Child.call

    def weigh(child, function, seconds):
        answer = send(child, function, seconds)
        sizes.extend((len(pickle.dumps(function)), len(answer)))
        return answer

    monkeypatch.setattr(Child, "call", weigh)
    other = ModelFile.of("other.inp", "[END]")
    assert [model.text for model in call(list, (MODEL, other))] == [MODEL.text, "[END]"]
    assert call(os.getpid) == pid != os.getpid()
    assert max(sizes) < 1000


def test_only_the_last_few_things_are_kept():
    first, second = (call(process.kept, key, time.monotonic_ns) for key in ("first", "second"))
    for key in range(process.MOST_KEPT):
        assert call(process.kept, "first", time.monotonic_ns) == first
        call(process.kept, key, time.monotonic_ns)
    assert call(process.kept, "second", time.monotonic_ns) > second


def test_a_crash_names_the_model_and_the_next_call_starts_anew():
    pid = call(os.getpid)
    with pytest.raises(ChildError, match=r"^town.inp: the EPANET engine crashed \(Segmentation fault"):
        call(signal.raise_signal, signal.SIGSEGV)
    assert call(os.getpid) != pid


def test_a_hang_names_the_model_and_ends_the_process():
    os.kill(pid := call(os.getpid), signal.SIGSTOP)
    with pytest.raises(ChildError, match=r"^town.inp: the EPANET engine had not finished after 0.05 s"):
        call(os.getpid, seconds=0.05)
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
    assert call(len, MODEL.name) == 8


def test_a_process_that_was_killed_while_idle_costs_no_call():
    os.kill(pid := call(os.getpid), signal.SIGKILL)
    os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
    assert call(os.getpid) != pid


def test_a_slow_call_holds_up_no_other_thread(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(call, Path.read_text, pipe)
        with pipe.open("w") as writing:  # opens once the slow call is under way
            assert call(abs, -1) == 1
            assert not slow.done()
            writing.write("at last")
    assert slow.result() == "at last"


def test_what_the_engine_prints_spoils_no_answer():
    assert call(os.write, 1, b"noise") == 5


@pytest.mark.parametrize(
    ("files", "advice"),
    [
        ([], r"needs EPANET; install it with: pip install 'pump-planner\[epanet\]'"),
        (["epanet/__init__.py", "epanet/toolkit.py"], "pip uninstall owa-epanet"),
        (["epanet.py", "epanet_plus.py"], "cannot load EPANET"),
    ],
)
def test_a_missing_or_another_binding_is_named(tmp_path, monkeypatch, files, advice):
    for name in files:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    with pytest.raises(InputError, match=advice):
        engine.library.__wrapped__()


def test_a_program_that_keeps_a_process_exits_without_a_warning():
    program = "from planner.child import Child; kept = Child([], 'it'); kept.call(len, 30)"
    ended = subprocess.run([sys.executable, "-X", "dev", "-c", program], capture_output=True, check=True)
    assert ended.stderr == b""
