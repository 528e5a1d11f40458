// The phases of another kind or path, and giving them to the positive factors.
#pragma once

#include <algorithm>

#include "givens/fast_stages.h"
#include "givens/phase_stages.h"
#include "layout/chooser.h"

namespace jaxheap::JAXHEAP_ISA {

// The strong path is the weak path on the rows in reverse order, but for a phase on each row: its
// heap starts at the bottom, and each row that it passes moves down one place. So the generators of
// the weak stages tell the phases that givens/phase_stages.h would have found.
//
// The phases of the first `rows` rows, from the weak stages of the upturned matrix. Those below the
// heaps come in the reverse of the weak path's order. False if a stage rescales.
template <class E>
bool StrongPhases(const Stages<E>& stages, const char* kinds, int64_t rows, E* phases) {
  const int64_t m = stages.rows();
  const Array<RealOf<E>> parts(2, m);
  const SplitArray<E> deferred{&parts(0, 0), &parts(1, 0)};  // by place on the strong path
  const Array<E> twists(1, m);  // a row in phase-factored form, over the same row on the weak path
  for (int64_t i = 0; i < m; ++i) deferred.Set(i, twists(0, i) = One<E>());
  for (int64_t k = 0; k < stages.count(); ++k) {
    if (stages[k].rescales) return false;
    const Step<E>* steps = stages.steps(k, k + 1);
    for (int64_t i = k, place = m - 1; i < m; ++i, --place) {
      // This has the phase of the generator's conjugate.
      E gather = i == k ? stages[k].open : steps[i - k - 1].gather, &twist = twists(0, i);
      if (Magnitude(gather) == 0) {
        twist = Negative(PhaseProduct(deferred[place], twist));
        deferred.Set(place, One<E>());
      } else {
        E phase = Phase(gather);
        deferred.Set(place, PhaseProduct(deferred[place], Mul(twist, Conj(phase))));
        twist = Negative(phase);
      }
    }
    LeavePhases(Route(Path::kStrong, m - k), kinds[k], deferred.From(k));
    phases[k] = deferred[k];
  }
  for (int64_t place = stages.count(), i = m - 1; place < rows; ++place, --i) {
    phases[place] = PhaseProduct(deferred[place], twists(0, i));
  }
  return true;
}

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
