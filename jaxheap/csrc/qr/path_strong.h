// The strong path is the weak path on the rows in reverse order, but for a phase on each row: its
// heap starts at the bottom, and each row that it passes moves down one place. So the generators of
// the weak stages tell the phases that givens/phase_stages.h would have found.
#pragma once

#include "givens/fast_stages.h"
#include "givens/phase_stages.h"

namespace jaxheap::JAXHEAP_ISA {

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

}  // namespace jaxheap::JAXHEAP_ISA
