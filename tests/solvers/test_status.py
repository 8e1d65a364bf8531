"""A long call says what it is doing, on a terminal alone."""

import os
import pty
import re
import subprocess
import sys
import termios

import pytest

START = """
import sys, time, numpy as np, kronspec as ks
box, u = [(0, 1)] * 2, ks.Unknown("u")
L = -ks.div_grad(lambda x, y: np.exp(np.sin(9 * x * y)), dim=2)
"""
# So that a small problem shows what a large one would.
AT_ONCE = "from kronspec.parallel import status; status._DELAY, status._PERIOD = 0, 0.005\n"


def standard_error_of(call, has_terminal=True, columns=120):
    reader, writer = pty.openpty() if has_terminal else os.pipe()
    if has_terminal:
        termios.tcsetwinsize(writer, (24, columns))
    command = [sys.executable, "-c", START + call]
    subprocess.run(command, stderr=writer, env=os.environ, check=True, timeout=100)
    os.write(writer, b"end")
    text = ""
    while not text.endswith("end"):
        text += os.read(reader, 2**16).decode()
    os.close(reader), os.close(writer)
    return text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("ks.solve(L, 1, box=box, degree=200)", ["solve [0:0", "degree (200, 200), iteration"]),
        ("ks.solve(L(u) + u**3, 9, box=box, degree=120)", ["solve [0:0", "step"]),
        ("ks.eigs(-ks.laplacian(2), 30, box=box, degree=80)", ["eigs [0:0", "restarts"]),
    ],
    ids=["solve", "Newton", "eigs"],
)
def test_a_terminal_gets_a_line_that_is_erased(call, words):
    text = standard_error_of(AT_ONCE + call)
    assert all(word in text for word in words)
    assert text.endswith("\r\x1b[Kend")


def test_the_clock_runs_during_a_step_that_has_nothing_to_say():
    source = "lambda x, y: (time.sleep(max(until - time.time(), 0)), x)[1]"
    call = f"until = time.time() + 5; ks.solve(L, {source}, box=box, degree=20)"
    assert "solve [0:01] looking at the data" in standard_error_of(call)


def test_the_line_fits_its_terminal_though_standard_output_goes_elsewhere():
    text = standard_error_of(AT_ONCE + "ks.solve(L, 1, box=box, degree=200)", columns=40)
    assert 20 < max(map(len, text.replace("\x1b[K", "").split("\r"))) < 40


def test_what_a_callback_prints_has_a_line_to_itself():
    callback = "lambda t, u: (time.sleep(0.2), print('state', t, file=sys.stderr))"
    text = standard_error_of(f"ks.evolve(-L, 0, range(1, 9), dt=1, box=box, callback={callback})")
    assert "t = " in text
    assert [part for part in re.split("[\r\n]", text) if "state" in part] == [
        f"state {t:.1f}" for t in range(1, 9)
    ]


def test_a_pipe_and_a_monitored_solve_get_nothing():
    call = "ks.solve(L, 1, box=box, degree=200, options=%s)"
    assert standard_error_of(AT_ONCE + call % {}, has_terminal=False) == "end"
    assert "degree" not in standard_error_of(AT_ONCE + call % {"ksp_monitor": None})
