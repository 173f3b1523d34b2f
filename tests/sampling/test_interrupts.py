"""Ctrl-C, as a real signal to a real process."""

import signal
import subprocess
import sys
import time

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")

# The script says when a run that would take minutes is under way.
SET_UP = """
import sys, time
import kjbayes as kj
from kjbayes.core.sampling import continuation, nuts

def announce(owner, name, change=lambda *arguments: arguments):
    original = getattr(owner, name)
    def announced(*arguments, **options):
        print("running", flush=True)
        return original(*change(*arguments), **options)
    setattr(owner, name, announced)

angles = kj.datasets.kobe().rvs(300, 0)
kj.sample(angles, draws=10, tune=20, seed=0)
"""
STAGES = {
    "nuts": "announce(nuts, 'run_nuts'); draws = 1_000_000",
    "walnuts": (
        "announce(continuation.Continuation, 'extend_to', lambda self, _: (self, 500_000)); "
        "draws = 10"
    ),
}
# A prompt keeps the last traceback, and with it every frame's variables. The second interrupt is
# not caught, as in a script.
INTERRUPTED_TWICE = """
try:
    kj.sample(angles, draws=draws, seed=0)
except KeyboardInterrupt as error:
    sys.last_exc = error
    before = time.process_time()
    time.sleep(0.5)
    print(time.process_time() - before, flush=True)
kj.sample(angles, draws=draws, seed=0)
"""


def interrupt(process):
    assert process.stdout.readline() == "running\n", process.stderr.read()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)


@pytest.mark.parametrize("stage", ["nuts", pytest.param("walnuts", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_interrupt_leaves_no_chain_running_and_ends_a_script_as_python_would(stage):
    code = "\n".join([SET_UP, STAGES[stage], INTERRUPTED_TWICE])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run that was started in the background would hand on its deafness to Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], **pipes) as process:
        signal.signal(signal.SIGINT, inherited)
        try:
            interrupt(process)
            busy_seconds = float(process.stdout.readline())
            interrupt(process)
            _, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert busy_seconds < 0.05
    assert process.returncode == -signal.SIGINT
    assert errors.splitlines()[-1] == "KeyboardInterrupt"
