import os
import zlib
from pathlib import Path

# Beside other test processes, BLAS threads that spin make NumPy many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

pytest.register_assert_rewrite("support")

jax.config.update("jax_enable_x64", True)
# Virtual devices, from which the sharding tests cut their meshes.
jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        metavar="SEED/PARTS",
        help="run one of PARTS equal shares of the tests; consecutive seeds go through all of them",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # These take seconds each to compile, and would push the default run past ten minutes.
    costly = (Path(__file__).parent / "data/costly.txt").read_text("utf-8").splitlines()
    for item in items:
        if f"{item.path.name}::{item.name}" in costly:
            item.add_marker(pytest.mark.exhaustive)
    if share := config.getoption("--share"):
        seed, parts = map(int, share.split("/"))
        items[:] = [x for x in items if zlib.crc32(x.nodeid.encode()) % parts == seed % parts]
