"""Two real processes, with two devices each, joined by jax.distributed on loopback."""

import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import child_environment

TIME_LIMIT = 300  # seconds; it only stops a hang


def host_name_is_loopback():
    """Gloo, which runs the CPU collectives, binds to the host name. JAX has no option for that."""
    try:
        addresses = socket.getaddrinfo(socket.gethostname(), None)
    except OSError:
        return False
    return all(address[4][0].startswith("127.") for address in addresses)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_a_sharded_batch_and_tsqr_on_two_processes(tmp_path):
    if not host_name_is_loopback():
        pytest.skip("the collectives would leave loopback: map the host name to 127.0.0.1")
    command = [sys.executable, "-P", str(Path(__file__).with_name("distributed_worker.py"))]
    command.append(str(free_port()))
    environment = child_environment()
    logs, workers = [tmp_path / f"{index}.log" for index in range(2)], []
    try:
        for index, log in enumerate(logs):
            with log.open("w") as file:
                workers.append(
                    subprocess.Popen(
                        [*command, str(index)], stdout=file, stderr=file, env=environment
                    )
                )
        deadline = time.monotonic() + TIME_LIMIT
        while time.monotonic() < deadline:
            codes = [worker.poll() for worker in workers]
            if any(codes) or None not in codes:
                break
            time.sleep(0.1)
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    outputs = [log.read_text() for log in logs]
    assert [worker.returncode for worker in workers] == [0, 0], "\n".join(outputs)
    for output in outputs:
        assert "batch: []\n" in output
        assert "tsqr: [('all-gather', 36), ('all-reduce', 12)]\n" in output
