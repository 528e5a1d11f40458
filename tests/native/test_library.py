"""Loading the kernel, and doing without it."""

import pytest
from support import cases, needs_native, run_python


def test_without_the_kernel_auto_warns_once_and_native_raises():
    output = run_python(
        """
        import warnings
        import numpy as np, pytest, jaxheap as jh
        info = jh.native_info()
        assert not info.available and info.isa is None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jh.qr(np.eye(2), method="analytic")
            assert not caught
            np.testing.assert_allclose(jh.qr([[3], [4]], "r"), [[5]], rtol=1e-6)
            np.testing.assert_allclose(jh.solve([[2]], [6]), [3], rtol=1e-6)
        (warning,) = caught
        assert info.reason in str(warning.message)
        with pytest.raises(RuntimeError, match=info.reason):
            jh.qr(np.eye(2), method="native")
        print(info.reason)
        """,
        JAXHEAP_NATIVE="off",
    )
    assert "JAXHEAP_NATIVE=off" in output


def test_unknown_instruction_set_is_refused():
    with pytest.raises(AssertionError, match=r"JAXHEAP_NATIVE must be .* got 'sse9'"):
        run_python("import jaxheap", JAXHEAP_NATIVE="sse9")


@needs_native
@pytest.mark.parametrize("installed", [(0, 0), (9, 9)], ids=["older", "next_major"])
def test_a_kernel_for_another_jaxlib_falls_back(installed, tmp_path):
    header = tmp_path / "xla/ffi/api/c_api.h"
    header.parent.mkdir(parents=True)
    header.write_text(
        "#define XLA_FFI_API_MAJOR {}\n#define XLA_FFI_API_MINOR {}\n".format(*installed)
    )
    output = run_python(f"""
        import jax, numpy as np
        jax.ffi.include_dir = lambda: {str(tmp_path)!r}
        jax.ffi.register_ffi_target = None  # Registering at all would break the backend.
        import jaxheap as jh
        np.testing.assert_allclose(jh.qr([[3], [4]], "r"), [[5]], rtol=1e-6)
        print(jh.native_info().reason)
    """)
    assert "of XLA's FFI, and jaxlib has {}.{}".format(*installed) in output


# Makes the library answer as if built on version 0.0 of the FFI, which is below XLA's minimum.
TOO_OLD = """
    import ctypes
    Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
    handlers = []

    def as_old(handler):
        def answer(frame):
            error = Handler(ctypes.cast(handler, ctypes.c_void_p).value)(frame)
            extension = ctypes.c_void_p.from_address(frame + 8).value
            metadata = ctypes.c_void_p.from_address(extension + 24).value
            ctypes.c_int.from_address(metadata + 28).value = 0  # api_version.minor_version
            return error
        handlers.append(Handler(answer))
        return handlers[-1]

    class Library(ctypes.CDLL):
        def __getitem__(self, name):
            function = super().__getitem__(name)
            if name == "jaxheap_ffi_minor":
                return lambda: 0
            return as_old(function) if name == "jaxheap_qr" else function

    import jax, jax.numpy as jnp
    ctypes.CDLL = Library
"""
USE = """
    import jaxheap as jh
    jax.config.update("jax_num_cpu_devices", 2)  # raises if the import has started the backend
    assert jnp.ones(2).sum() == 2
    assert abs(jh.qr([[3], [4]], "r") - 5) < 1e-5
    print(jh.native_info().reason)
"""
# As in a jaxlib that has moved the function. JAX's own use of it is left alone.
CANNOT_ASK = """
    import types
    sys.modules["jaxlib._jax"] = types.ModuleType("jaxlib._jax")
"""


@needs_native
@pytest.mark.parametrize("can_ask", cases([(True,)], [(False,)]))
def test_a_kernel_that_is_too_old_for_jaxlib_leaves_jax_working(can_ask):
    reason = run_python(TOO_OLD + ("" if can_ask else CANNOT_ASK) + USE)
    assert "built for version 0.0 of XLA's FFI" in reason
