"""Finding and loading the compiled library, and registering its handlers with XLA."""

import ctypes
import importlib.metadata
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import jax

from . import unstable

# Must equal kInterfaceVersion in csrc/ffi/. Raise both when a handler's contract changes.
# Every call carries it, so that no handler misreads a program that another version exported.
INTERFACE_VERSION = 3
_FILE = "_core/libjaxheap.so"
# Without these options pip would keep what is installed, or reuse the wheel that it built before.
_REINSTALL = (
    "repeat the pip command that installed jaxheap, with --force-reinstall --no-deps --no-cache-dir"
)
_ISAS = ("avx512", "avx2", "baseline")
# Users name XLA's targets in the `disabled_checks` of jax.export, so those keep their first names.
_TARGETS = {
    "apply_q": "apply",
    "apply_q_prepare": "tabulate",
    "apply_q_prepared": "apply_table",
    "apply_q_tangent": "apply_motion",
    "dependent_columns": "dependence",
    "heap_angles": "angles",
    "heap_transform": "transform",
    "lstsq": "solve",
    "lstsq_minimum_norm": "shortest",
    "lstsq_pullback": "solve_pullback",
    "pivoted_qr_implicit": "pivoted_factor",
    "qr_complement": "complement",
    "qr_gauge": "gauge",
    "qr_implicit": "factor",
    "qr_pullback": "pullback",
    "qr_pushforward": "pushforward",
    "qr_update": "refactor",
    "r_update": "absorb",
    "r_update_pullback": "absorb_pullback",
    "r_update_pushforward": "absorb_pushforward",
    "rank_deficient": "singular",
}


@dataclass(frozen=True)
class NativeInfo:
    """The state of the compiled CPU kernel.

    Attributes:
        available: Whether the kernel is loaded.
        isa: Its instruction set, "avx512", "avx2" or "baseline"; None when unavailable.
        reason: Why it is unavailable; None when it is available.

    Example:
        >>> isinstance(jh.native_info(), jh.NativeInfo)
        True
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


def _jaxlib_ffi_version() -> tuple[int, int]:
    """The version of XLA's FFI in the installed jaxlib, from the header that it ships."""
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text("utf-8")
    found = dict(re.findall(r"^#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header, re.MULTILINE))
    if len(found) < 2:
        raise OSError("the installed jaxlib does not state its FFI version")
    return int(found["MAJOR"]), int(found["MINOR"])


def _check_versions(library: ctypes.CDLL, path: Path) -> None:
    if library.jaxheap_interface_version() != INTERFACE_VERSION:
        raise OSError(f"{path} was built from another version of jaxheap: {_REINSTALL}")
    built = library.jaxheap_ffi_major(), library.jaxheap_ffi_minor()
    installed = _jaxlib_ffi_version()
    # XLA must call a handler to learn its version, which is safe only within a major version.
    if built[0] == installed[0] and built <= installed:
        accepted = unstable.xla_accepts(library.jaxheap_qr)
        if accepted or (accepted is None and built == installed):
            return
    versions = "version {}.{} of XLA's FFI, and jaxlib has {}.{}".format(*built, *installed)
    raise OSError(
        f"it was built for {versions}. To build it for this jaxlib, install scikit-build-core, "
        f"cmake and ninja, and {_REINSTALL} --no-binary jaxheap --no-build-isolation"
    )


def _load(wanted: str) -> tuple[ctypes.CDLL, str]:
    """The library and its instruction set. Raises OSError with the reason if it cannot be used."""
    if wanted == "off":
        raise OSError("it is switched off by JAXHEAP_NATIVE=off")
    path = _locate()
    if path is None and sys.platform == "win32":
        raise OSError("it does not build on Windows; under WSL it does")
    if path is None:
        raise OSError(
            "it was not built, for lack of a working compiler or by -C wheel.cmake=false. "
            f"Install GCC or clang (on a Mac: xcode-select --install), and {_REINSTALL}"
        )
    library = ctypes.CDLL(str(path))
    _check_versions(library, path)
    choices = (wanted,) if wanted else _ISAS
    isa = next((name for name in choices if library.jaxheap_select_isa(name.encode())), None)
    if isa is None:
        raise OSError(f"this CPU lacks {' and '.join(choices)}, or the kernel was built without")
    return library, isa


def _open() -> tuple[ctypes.CDLL | None, NativeInfo]:
    wanted = os.environ.get("JAXHEAP_NATIVE", "")
    if wanted not in ("", "off", *_ISAS):
        raise ValueError(f"JAXHEAP_NATIVE must be 'off' or one of {_ISAS}, got {wanted!r}")
    try:
        library, isa = _load(wanted)
    except (OSError, AttributeError) as error:  # AttributeError: a symbol is missing
        return None, NativeInfo(False, None, str(error))
    return library, NativeInfo(True, isa, None)


_library, _info = _open()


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
    return _info


def release_scratch() -> None:
    """Give back the scratch memory that the kernel keeps between calls."""
    if _library is not None:
        _library.jaxheap_release_scratch()


def register(name: str) -> str:
    """Register a handler with XLA, and return its target. A library that lacks it is given up."""
    global _library, _info
    symbol, target = f"jaxheap_{name}", f"jaxheap_{_TARGETS.get(name, name)}"
    if _library is not None and not hasattr(_library, symbol):
        reason = f"it was built from another version of jaxheap, without {symbol}: {_REINSTALL}"
        _library, _info = None, NativeInfo(False, None, reason)
    if _library is not None:
        unstable.register_handler(target, _library[symbol])
    return target
