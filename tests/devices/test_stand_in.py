"""The stand-in device cannot be taken out of torch again, so its tests have their own process."""

import subprocess
import sys
from pathlib import Path


def test_everything_runs_on_a_device_that_is_as_strict_as_a_gpu():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(Path(__file__).with_name("on_a_device.py"))]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-5000:]
    assert "skipped" not in done.stdout
