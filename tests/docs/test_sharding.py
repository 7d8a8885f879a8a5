"""Sharded ensembles give the single-device result. Each needs a fresh process."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "docs" / "examples" / "sharding.py"


def run_together(*commands):
    processes = [
        subprocess.Popen(
            [sys.executable, SCRIPT, *command], stdout=subprocess.PIPE, text=True
        )
        for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(commands)
    for output in outputs:
        assert "devices: 4\nall succeeded: True" in output
        assert float(output.split("one device: ")[1].split()[0]) < 1e-12


@pytest.mark.slow
def test_several_devices():
    run_together(["--devices", "4"])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = ["--coordinator", address, "--processes", "2", "--id"]
    run_together([*shared, "0"], [*shared, "1"])
