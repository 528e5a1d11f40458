// The handler of the decomposition.
#include "problems/qr.h"

#include <algorithm>

#include "handlers/factors.h"

namespace jaxheap {

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(qr) {
  const FactorBuffers x(call);
  const std::string_view kinds = KindsOf(call, std::min(x.m, x.n));
  const bool positive = kinds.find_first_not_of('M') == kinds.npos;
  call.Run(QrProblem{call.Batch(), x.m, x.n, x.r_rows, positive ? nullptr : kinds.data(), x.a, x.r,
                     x.q, nullptr});
}

}  // namespace jaxheap
