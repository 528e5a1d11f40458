// What the handlers of a QR have in common, whatever its path or pivoting.
#pragma once

#include <algorithm>

#include "ffi/call.h"

namespace jaxheap {

// The problem a -> (q, r), or a -> r, by the attribute `mode`. `extra` more results follow. If
// `transposed`, the buffers have the shapes of the transposes.
template <template <class> class Problem, class E>
Problem<E> PoseQr(const TypedCall<E>& call, size_t extra = 0, bool transposed = false) {
  const std::string_view mode = call.Text("mode");
  Require(mode == "reduced" || mode == "complete" || mode == "r",
          "mode must be reduced, complete or r");
  const bool with_q = mode != "r";
  call.RequireCounts(1, 1 + with_q + extra);
  Problem<E> p{};
  p.batch = call.Batch(), p.m = call.Rows(0), p.n = call.Columns(0);
  p.a = call.Input(0, p.m, p.n);
  if (transposed) std::swap(p.m, p.n);
  p.r_rows = mode == "complete" ? p.m : std::min(p.m, p.n);
  auto output = [&](size_t index, int64_t rows, int64_t columns) {
    return transposed ? call.Output(index, columns, rows) : call.Output(index, rows, columns);
  };
  p.r = output(with_q, p.r_rows, p.n);
  if (with_q) p.q = output(0, p.m, p.r_rows);
  return p;
}

inline std::string_view KindsOf(const Call& call, int64_t count) {
  const std::string_view kinds = call.Text("kinds");
  Require(
      static_cast<int64_t>(kinds.size()) == count && kinds.find_first_not_of("TMG") == kinds.npos,
      "kinds must have T, M or G for each diagonal entry");
  return kinds;
}

}  // namespace jaxheap
