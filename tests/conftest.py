"""How JAX is set up for the tests, and which of them a run selects."""

import gc
import os
import zlib

# Beside other test processes, BLAS threads that spin make NumPy many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

pytest.register_assert_rewrite("support")

jax.config.update("jax_enable_x64", True)
# Virtual devices, from which the sharding tests cut their meshes.
jax.config.update("jax_num_cpu_devices", 4)


# Tracing makes many objects that live on, and at the usual pace collecting takes 5% of a run.
gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption(
        "--share",
        metavar="SEED/PARTS",
        help="run one of PARTS equal shares of the tests; consecutive seeds go through all of them",
    )
    parser.addoption(
        "--optimised",
        action="store_true",
        help="compile as users do, except where a test asks for `quick`",
    )


def pytest_configure(config):
    if not config.getoption("--optimised"):
        from support import compile_quickly_by_default

        compile_quickly_by_default()


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """Refuses a test function that the default run would leave out altogether."""
    items = yield
    if isinstance(items, list) and items and all(x.get_closest_marker("exhaustive") for x in items):
        pytest.fail(f"{name} needs a case that is not exhaustive", pytrace=False)
    return items


def pytest_collection_modifyitems(config, items):
    if share := config.getoption("--share"):
        seed, parts = map(int, share.split("/"))
        items[:] = [x for x in items if zlib.crc32(x.nodeid.encode()) % parts == seed % parts]
