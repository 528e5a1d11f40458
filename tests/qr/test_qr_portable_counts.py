"""The size of the pure engines' programs, and the counter of examples/benchmarks/launches.py."""

import runpy
from functools import partial

import jax
import numpy as np
import pytest
from support import ROOT, program_size

from jaxheap import _portable

LAUNCHES = runpy.run_path(str(ROOT / "examples/benchmarks/launches.py"))
HLO = """
%fused (x: f32[2]) -> f32[2] {
  %x = f32[2]{0} parameter(0)
  %y = f32[2]{0} add(%x, %x)
  ROOT %z = f32[2]{0} multiply(%x, %y)
}

%one (a: f32[2]) -> f32[2] {
  %a = f32[2]{0} parameter(0)
  ROOT %b = f32[2]{0} fusion(%a), kind=kLoop, calls=%fused
}

%three (c: f32[2]) -> f32[2] {
  %c = f32[2]{0} parameter(0)
  %d = (f32[2]{0}, s8[64]{0}) custom-call(%c), custom_call_target="trsm"
  %e = f32[2]{0} get-tuple-element(%d), index=0
  %f = f32[2]{0} copy(%e)
  ROOT %g = f32[2]{0} call(%f), to_apply=%one
}

ENTRY %main (h: f32[2]) -> f32[2] {
  %h = f32[2]{0} parameter(0)
  %i = f32[2]{0} while(%h), condition=%one, body=%three, backend_config={TRIPS}
  ROOT %j = f32[2]{0} conditional(%i, %i, %i), branch_computations={%one, %three}
}
"""


def test_the_counter_follows_loops_and_branches():
    known = HLO.replace("TRIPS", '"known_trip_count":{"n":"10"}')
    assert LAUNCHES["operations"](known) == 10 * (1 + 3) + (1 + 3)
    with pytest.raises(ValueError, match="unknown number of trips"):
        LAUNCHES["operations"](HLO)


def size(engine, shape):
    function = partial(getattr(_portable.decompose, engine), kinds="M" * min(shape), mode="reduced")
    return program_size(jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, np.float32)).jaxpr)


@pytest.mark.parametrize(
    ("engine", "shape", "larger"),
    [
        ("cpu", (16, 16), (64, 64)),
        ("cpu", (512, 512), (8192, 8192)),
        ("cpu", (20_000, 32), (4_000_000, 32)),
        ("accelerator", (600, 600), (1024, 1024)),
        ("accelerator", (2000, 9), (4000, 200)),
    ],
)
def test_programs_do_not_grow_within_a_regime(engine, shape, larger):
    assert size(engine, larger) <= 1.1 * size(engine, shape)
