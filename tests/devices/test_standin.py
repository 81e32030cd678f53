"""Runs the contract's quick part on a strict stand-in for a GPU."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

CAN_HOST = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


@pytest.mark.skipif(not CAN_HOST or torch.__version__ < "2.14", reason="needs torch 2.14")
@pytest.mark.parametrize(
    "tests",
    [
        "tests/devices/on_the_standin.py",
        pytest.param("tests/contract", marks=pytest.mark.slow),
    ],
)
def test_on_the_standin(tests):
    options = "-q -p tests.devices.standin -p no:cacheprovider --device standin -m on_devices"
    command = [sys.executable, "-m", "pytest", *options.split(), tests]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-2000:]
