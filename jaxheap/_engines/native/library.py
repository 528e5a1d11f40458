"""Finding and loading the compiled library, and registering its handlers with XLA."""

import ctypes
import functools
import importlib.metadata
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import jax

# Must equal kInterfaceVersion in csrc/ffi/handlers.cc. Raise both when a contract changes.
_INTERFACE_VERSION = 1
_HANDLERS = ("qr", "factor", "apply", "solve_triangular", "solve", "singular", "pullback")
_FILE = "_engines/native/libjaxheap.so"
_ISAS = ("avx512", "avx2", "baseline")


@dataclass(frozen=True)
class NativeInfo:
    """The state of the compiled CPU kernel.

    Attributes:
        available: Whether the kernel is loaded.
        isa: Its instruction set, "avx512", "avx2" or "baseline"; None when unavailable.
        reason: Why it is unavailable; None when it is available.
    """

    available: bool
    isa: str | None
    reason: str | None


def _locate() -> Path | None:
    """The library beside the package, or beside the installed copy that a checkout shadows."""
    folders = [Path(folder) for folder in sys.modules["jaxheap"].__path__]
    for distribution in importlib.metadata.distributions(name="jaxheap"):
        folders.append(Path(str(distribution.locate_file("jaxheap"))))
    return next((folder / _FILE for folder in folders if (folder / _FILE).is_file()), None)


def _load(wanted: str) -> str:
    """Register the handlers and return the instruction set, or raise OSError with the reason."""
    if wanted == "off":
        raise OSError("it is switched off by JAXHEAP_NATIVE=off")
    path = _locate()
    if path is None:
        raise OSError(
            "it was not built: install jaxheap with pip on a machine with a C++17 compiler "
            "(pip install -v shows the build's errors)"
        )
    library = ctypes.CDLL(str(path))
    if library.jaxheap_interface_version() != _INTERFACE_VERSION:
        raise OSError(f"{path} was built from another version of jaxheap: install it again")
    choices = (wanted,) if wanted else _ISAS
    isa = next((name for name in choices if library.jaxheap_select_isa(name.encode())), None)
    if isa is None:
        raise OSError(f"JAXHEAP_NATIVE={wanted} names an instruction set that this CPU lacks")
    for name in (f"jaxheap_{handler}" for handler in _HANDLERS):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
        jax.ffi.register_ffi_target_as_batch_partitionable(name)
    return isa


@functools.cache
def native_info() -> NativeInfo:
    """Say whether the compiled CPU kernel is in use, and if not, why.

    The environment variable `JAXHEAP_NATIVE`, read when jaxheap is imported, overrides the choice:
    "avx512", "avx2" or "baseline" names the instruction set, and "off" disables the kernel.

    Returns:
        An object with `available`, `isa` (None when unavailable) and `reason` (None when
        available).

    Example:
        >>> info = jh.native_info()
        >>> info.available == (info.reason is None)
        True
    """
    wanted = os.environ.get("JAXHEAP_NATIVE", "")
    if wanted not in ("", "off", *_ISAS):
        raise ValueError(f"JAXHEAP_NATIVE must be 'off' or one of {_ISAS}, got {wanted!r}")
    try:
        return NativeInfo(True, _load(wanted), None)
    except (OSError, AttributeError) as error:  # AttributeError: a symbol is missing
        return NativeInfo(False, None, str(error))


# Register now: a program from jax.export or the compilation cache calls handlers without tracing.
native_info()
