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

// The transposes of the factors of aᵀ: a -> (q, l), or l alone. With the attribute `reversed`, the
// rows and columns of them all are reversed, which makes that an RQ decomposition.
JAXHEAP_HANDLER(lq) {
  auto p = PoseQr<QrProblem>(call, 0, /*transposed=*/true);
  const bool reversed = call.Flag("reversed");
  p.a_strides = Strides::Transposed(p.m, p.n, reversed);
  p.r_strides = Strides::Transposed(p.r_rows, p.n, reversed);
  p.q_strides = Strides::Transposed(p.m, p.r_rows, reversed);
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
