// The handlers of pivoted_qr.

#include <algorithm>

#include "pivoted_qr/problem.h"
#include "qr/buffers.h"

namespace jaxheap {

// a -> (q, r, columns), or (r, columns) in mode r
JAXHEAP_HANDLER(pivoted_qr) {
  auto p = PoseQr<PivotedQrProblem>(call, 1);
  p.columns = call.IntegerOutput(call.Text("mode") == "r" ? 1 : 2, p.n);
  call.Run(p);
}

// a -> (r, generators, rows, columns), with the truncated r after the generators if tolerance > 0
JAXHEAP_HANDLER(pivoted_qr_implicit) {
  const Rounding rounding{call.Number("tolerance"), call.Number("floor")};
  const bool ranks = rounding.tolerance > 0;
  call.RequireCounts(1, 4 + ranks);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  call.Run(PivotedQrProblem<E>{.batch = call.Batch(),
                               .m = m,
                               .n = n,
                               .r_rows = k,
                               .a = call.Input(0, m, n),
                               .r = call.Output(0, k, n),
                               .generators = call.Output(1, m, k),
                               .rows = call.IntegerOutput(2 + ranks, m),
                               .columns = call.IntegerOutput(3 + ranks, n),
                               .truncated = ranks ? call.Output(2, k, n) : nullptr,
                               .rounding = rounding});
}

}  // namespace jaxheap
