"""The boundary to the compiled CPU kernel."""

from .library import NativeInfo, native_info
from .primitive import Kernel

__all__ = ["Kernel", "NativeInfo", "native_info"]
