// qr in the single layout. A thread takes a panel, applies all the earlier stages to it while it is
// in cache, and then adds the panel's own.
#pragma once

#include <optional>

#include "layout/chooser.h"
#include "qr/common.h"
#include "qr/operands.h"
#include "qr/packed_r.h"

namespace jaxheap::JAXHEAP_ISA {

// Factorises matrix `index` of the batch. If `upside_down`, the stages take the rows in reverse
// order, Q is turned the right way up again, and the caller may still read the stages.
template <class E>
JAXHEAP_NOINLINE void FactorSingle(const QrProblem<E>& p, int64_t index, Stages<E>& stages,
                                   const Pool& pool, bool upside_down = false) {
  using Packet = PacketOf<E>;
  const int64_t k = Min(p.m, p.n);
  auto turned = [&](auto x) {
    return upside_down ? decltype(x)(&x(p.m - 1, 0), -x.down, x.across) : x;
  };
  const Panels<E> a_panels(p.m, p.n), q_panels(p.m, p.q ? p.r_rows : 0);
  const size_t bytes = p.m * Max(a_panels.width, q_panels.width) * sizeof(Packet);
  const View<E> r = ROf(p, index);
  // A large square R lends its memory to the steps.
  std::optional<PackedR<E>> packed_r;
  if (!upside_down && r.across == 1 && p.m == p.n && p.n >= kPackedRSize) {
    packed_r.emplace(a_panels);
    stages.Borrow(reinterpret_cast<Step<E>*>(r.data));
  }
  alignas(64) std::atomic<int64_t> ready{0};

  ParallelFor(pool, a_panels.count + q_panels.count, bytes, [&](int64_t task, char* scratch) {
    if (task < a_panels.count) {
      const Panel<Packet> panel = a_panels.In(scratch, task);
      const int64_t columns = panel.end - panel.first;
      MoveColumns(turned(AOf(p, index)).From(0, panel.first), columns, panel);
      EliminatePanel(stages, panel, p.kinds, p.r_rows, &ready,
                     MatrixIn(p.generators, index, p.m, k));
      if (packed_r) return packed_r->Keep(task, panel);
      MoveColumns(r.From(0, panel.first), columns, panel.Rows(0, p.r_rows));
    } else {
      const Panel<Packet> panel = q_panels.In(scratch, task - a_panels.count);
      WaitFor(ready, Min(panel.end, k));
      panel.Clear();
      FormPanel(stages, panel);
      MoveColumns(turned(QOf(p, index)).From(0, panel.first), panel.end - panel.first, panel);
    }
  });
  if (!packed_r) return;
  constexpr int64_t kBand = kPackedRowsPerTask;
  ParallelFor(WorthWaking(pool, kCopyCycles<E> * k * k), CeilDiv(k, kBand), 0,
              [&](int64_t band, char*) {
                packed_r->Store(r.data, band * kBand, Min(k, (band + 1) * kBand));
              });
}

}  // namespace jaxheap::JAXHEAP_ISA
