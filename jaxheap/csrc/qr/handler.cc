// The handlers of qr.

#include <algorithm>

#include "qr/buffers.h"
#include "qr/problem.h"

namespace jaxheap {

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(qr) {
  const FactorBuffers x(call);
  const std::string_view kinds = KindsOf(call, std::min(x.m, x.n));
  const bool positive = kinds.find_first_not_of('M') == kinds.npos;
  call.Run(QrProblem{call.Batch(), x.m, x.n, x.r_rows, positive ? nullptr : kinds.data(), x.a, x.r,
                     x.q, nullptr});
}

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(path_qr) {
  const FactorBuffers x(call);
  call.Run(PathQrProblem{call.Batch(), x.m, x.n, x.r_rows, PathOf(call),
                         KindsOf(call, std::min(x.m, x.n)).data(), x.a, x.r, x.q});
}

// a -> (r, generators)
JAXHEAP_HANDLER(factor) {
  call.RequireCounts(1, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  call.Run(QrProblem{call.Batch(), m, n, k, nullptr, call.Input(0, m, n), call.Output(0, k, n),
                     nullptr, call.Output(1, m, k)});
}

}  // namespace jaxheap
