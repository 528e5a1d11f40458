// The handlers of qr.

#include <algorithm>

#include "qr/buffers.h"
#include "qr/problem.h"

namespace jaxheap {

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(qr) {
  auto p = PoseQr<QrProblem>(call);
  const std::string_view kinds = KindsOf(call, std::min(p.m, p.n));
  if (kinds.find_first_not_of('M') != kinds.npos) p.kinds = kinds.data();
  call.Run(p);
}

// a -> (q, r), or r alone.
JAXHEAP_HANDLER(path_qr) {
  auto p = PoseQr<PathQrProblem>(call);
  p.path = PathOf(call);
  p.kinds = KindsOf(call, std::min(p.m, p.n)).data();
  call.Run(p);
}

// a -> (r, generators)
JAXHEAP_HANDLER(qr_implicit) {
  call.RequireCounts(1, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  call.Run(QrProblem<E>{.batch = call.Batch(),
                        .m = m,
                        .n = n,
                        .r_rows = k,
                        .a = call.Input(0, m, n),
                        .r = call.Output(0, k, n),
                        .generators = call.Output(1, m, k)});
}

}  // namespace jaxheap
