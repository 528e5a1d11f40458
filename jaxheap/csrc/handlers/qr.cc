// The handler of the decomposition.
#include "problems/qr.h"

#include <algorithm>

#include "ffi/call.h"

namespace jaxheap {

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(qr) {
  const std::string_view kinds = call.Text("kinds");
  const std::string_view mode = call.Text("mode");
  Require(mode == "reduced" || mode == "complete" || mode == "r",
          "mode must be reduced, complete or r");
  const bool with_q = mode != "r";
  call.RequireCounts(1, with_q ? 2 : 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  const int64_t r_rows = mode == "complete" ? m : k;
  Require(static_cast<int64_t>(kinds.size()) == k && kinds.find_first_not_of("TMG") == kinds.npos,
          "kinds must have T, M or G for each diagonal entry");
  const bool positive = kinds.find_first_not_of('M') == kinds.npos;
  call.Run(QrProblem{call.Batch(), m, n, r_rows, positive ? nullptr : kinds.data(),
                     call.Input(0, m, n), call.Output(with_q, r_rows, n),
                     with_q ? call.Output(0, m, r_rows) : nullptr, nullptr});
}

}  // namespace jaxheap
