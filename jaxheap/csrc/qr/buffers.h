// What the handlers of a QR have in common, whatever its path or pivoting.
#pragma once

#include <algorithm>

#include "ffi/call.h"

namespace jaxheap {

// The buffers of a -> (q, r), or r alone, by the attribute `mode`. `extra` more results follow.
struct FactorBuffers {
  int64_t m, n, r_rows;
  size_t count;
  const void* a;
  void *q, *r;

  explicit FactorBuffers(const Call& call, size_t extra = 0) {
    const std::string_view mode = call.Text("mode");
    Require(mode == "reduced" || mode == "complete" || mode == "r",
            "mode must be reduced, complete or r");
    count = mode == "r" ? 1 : 2;
    call.RequireCounts(1, count + extra);
    m = call.Rows(0);
    n = call.Columns(0);
    r_rows = mode == "complete" ? m : std::min(m, n);
    a = call.Input(0, m, n);
    r = call.Output(count - 1, r_rows, n);
    q = count == 2 ? call.Output(0, m, r_rows) : nullptr;
  }
};

inline std::string_view KindsOf(const Call& call, int64_t count) {
  const std::string_view kinds = call.Text("kinds");
  Require(
      static_cast<int64_t>(kinds.size()) == count && kinds.find_first_not_of("TMG") == kinds.npos,
      "kinds must have T, M or G for each diagonal entry");
  return kinds;
}

}  // namespace jaxheap
