// The handlers of the derivative of the reduced QR.
#include "problems/tangents.h"

#include <algorithm>

#include "ffi/call.h"

namespace jaxheap {

// (q, r, da) -> (dq, dr)
JAXHEAP_HANDLER(pushforward) {
  call.RequireCounts(3, 2);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  call.Run(PushforwardProblem{call.Batch(), m, n, call.Input(0, m, k), call.Input(1, k, n),
                              call.Input(2, m, n), call.Output(0, m, k), call.Output(1, k, n)});
}

// (q, r, and the cotangents of the factors that `given` names) -> a_bar
JAXHEAP_HANDLER(pullback) {
  const std::string_view given = call.Text("given");
  Require(given == "q" || given == "r" || given == "qr", "given must be q, r or qr");
  call.RequireCounts(2 + given.size(), 1);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  const void* q_bar = given != "r" ? call.Input(2, m, k) : nullptr;
  const void* r_bar = given != "q" ? call.Input(1 + given.size(), k, n) : nullptr;
  call.Run(PullbackProblem{call.Batch(), m, n, call.Input(0, m, k), q_bar, call.Input(1, k, n),
                           r_bar, call.Output(0, m, n)});
}

}  // namespace jaxheap
