import gc
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start.
signal.signal(signal.SIGINT, signal.default_int_handler)  # A runner may ignore it.

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="Where the tests marked on_devices train.")


@pytest.fixture
def device(request):
    return request.config.getoption("device")


def pytest_collection_finish():
    gc.freeze()  # Or every collection walks through all that torch and the rest have imported.


@pytest.fixture(autouse=True)
def _seed_and_threads():
    torch.manual_seed(0)
    torch.set_num_threads(1)  # The tensors are small, and a busy machine makes threads wait.


@pytest.fixture
def reference_data():
    folder = os.environ.get("PSOTRAIN_REFERENCE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs files that may not be committed: set PSOTRAIN_REFERENCE_DATA")
    return Path(folder)
