"""The kernel's scratch memory, as the rest of the process sees it."""

import platform

import pytest
from support import needs_native, run_python


@needs_native
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="is about glibc's malloc")
def test_memory_that_others_free_still_goes_back_to_the_system():
    output = run_python("""
        import resource
        import numpy as np, jaxheap as jh

        def resident():
            return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()

        jh.qr(np.eye(1448, dtype=np.float32)).R.block_until_ready()  # 8 MB
        before = resident()
        arrays = [np.ones(20_000_000, np.uint8) for _ in range(10)]
        del arrays[:-1]
        print(resident() - before)
    """)
    assert int(output) < 2 * 20_000_000
