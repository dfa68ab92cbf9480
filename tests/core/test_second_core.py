import gc
import subprocess
import sys
from threading import Barrier, get_ident

import numpy as np
import pytest

from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.core.second_core import shared_map, together


def on_two_threads(task):
    """Run a task twice. Neither run starts until the other has a thread."""
    meeting = Barrier(2, timeout=30)
    return together(*[lambda: (meeting.wait(), task())[1]] * 2)


def test_work_within_shared_work_keeps_its_order():
    found = shared_map(lambda a: shared_map(lambda b: a * b, range(5), True), range(4), True)
    assert found == np.outer(range(4), range(5)).tolist()


def test_an_error_reaches_the_caller_and_frees_the_second_core():
    with np.errstate(over="raise"):
        assert on_two_threads(lambda: np.geterr()["over"]) == ["raise", "raise"]
    with pytest.raises(ZeroDivisionError):
        shared_map(lambda k: 1 / k, range(-3, 3), True)
    assert len(set(on_two_threads(get_ident))) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_work_goes_on_after_a_fork_and_while_python_shuts_down():
    script = """
import os, threading
from qiskit_gst.core.second_core import together
meeting = threading.Barrier(2, timeout=30)
together(meeting.wait, meeting.wait)
if not os.fork():
    print(sorted(together(meeting.wait, meeting.wait)), flush=True)
    os._exit(0)
os.wait()
def late():
    threading.main_thread().join()
    print(together(lambda: 2, lambda: 3))
threading.Thread(target=late).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[0, 1]\n[2, 3]\n"


@pytest.mark.parametrize("running", [True, False])
def test_the_garbage_collector_is_left_as_it_was_found(running):
    (gc.enable if running else gc.disable)()
    try:
        with pytest.raises(KeyError), collector_paused():
            assert not gc.isenabled()
            raise KeyError
        assert gc.isenabled() == running
    finally:
        gc.enable()
