// Giving the positive factors the phases of another kind or path.
#pragma once

#include <algorithm>

#include "layout/chooser.h"
#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// Moves k phases from the columns of a positive m × k Q, which may be null, into the rows of R.
template <class E>
void ImposePhases(const E* phases, E* whole_q, E* r, int64_t m, int64_t k, int64_t n,
                  const Pool& pool) {
  // Repeated, so that a run of whole rows of Q is also one of whole packets.
  constexpr int64_t kSide = kLanes<RealOf<E>>;
  const Array<E> conjugates(kSide, k);

  for (int64_t i = 0; i < k; ++i) {
    E phase = phases[i];
    for (int64_t j = i; j < n; ++j) r[i * n + j] = Mul(phase, r[i * n + j]);
    for (int64_t copy = 0; copy < kSide; ++copy) conjugates(copy, i) = Conj(phase);
  }
  if (!whole_q) return;
  const int64_t per_task = CeilDiv(kPacketsPerTask, k) * kSide;
  ParallelFor(WorthWaking(pool, kCopyCycles<E> * m * k), CeilDiv(m, per_task), 0,
              [&](int64_t task, char*) {
                E* q = whole_q + task * per_task * k;
                int64_t rows = Min(per_task, m - task * per_task);
                // The extra columns of a complete Q come from UpsideDownQr, in reverse order.
                for (int64_t i = 0; k > n && i < rows; ++i)
                  std::reverse(q + i * k + n, q + (i + 1) * k);
                for (; rows >= kSide; rows -= kSide, q += kSide * k) {
                  for (int64_t at = 0; at < kSide * k; at += kSide) {
                    StorePacket(Mul(LoadPacket(conjugates.data + at), LoadPacket(q + at)), q + at);
                  }
                }
                for (int64_t at = 0; at < rows * k; ++at) q[at] = Mul(conjugates.data[at], q[at]);
              });
}

}  // namespace jaxheap::JAXHEAP_ISA
