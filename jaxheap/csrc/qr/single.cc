
#include <optional>

#include "qr/packed_r.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void SingleQr(const QrProblem& p, int64_t index, Stages<E>& stages, const Pool& pool,
              bool upside_down) {
  using Packet = PacketOf<E>;
  const int64_t k = Min(p.m, p.n), down = upside_down ? -1 : 1;
  const int64_t first_row = index * p.m + (upside_down ? p.m - 1 : 0);
  const Partition<E, Packet> a_panels(p.n), q_panels(p.q ? p.r_rows : 0);
  const size_t bytes = p.m * Max(a_panels.width, q_panels.width) * sizeof(Packet);
  E* const r = static_cast<E*>(p.r) + index * p.r_rows * p.n;
  // A large square R lends its memory to the steps.
  std::optional<PackedR<E>> packed_r;
  if (!upside_down && p.m == p.n && p.n >= 256) {
    packed_r.emplace(a_panels);
    stages.Borrow(reinterpret_cast<Step<E>*>(r));
  }
  SharedProgress progress;
  auto keep = [&](int64_t j, int64_t stage, E entry) JAXHEAP_LAMBDA {
    static_cast<E*>(p.generators)[(index * p.m + j) * k + stage] = entry;
  };
  ParallelFor(pool, a_panels.count + q_panels.count, bytes, [&](int64_t task, char* scratch) {
    if (task < a_panels.count) {
      const Panel<Packet> panel = PanelIn(scratch, p.m, a_panels, task);
      const int64_t columns = panel.end - panel.first;
      const E* a = static_cast<const E*>(p.a) + first_row * p.n;
      LoadPanel(a + panel.first, down * p.n, columns, panel.packets);
      EliminatePanel(stages, panel, p.kinds, p.r_rows, progress, p.generators ? &keep : nullptr);
      if (packed_r) return packed_r->Keep(task, panel.packets);
      StorePanel(panel.packets.Rows(0, p.r_rows), columns, r + panel.first, p.n);
    } else {
      const Panel<Packet> panel = PanelIn(scratch, p.m, q_panels, task - a_panels.count);
      E* q = static_cast<E*>(p.q) + first_row * p.r_rows;
      progress.Await(Min(panel.end, k), k);
      panel.packets.Clear();
      FormPanel(stages, panel);
      StorePanel(panel.packets, panel.end - panel.first, q + panel.first, down * p.r_rows);
    }
  });
  if (!packed_r) return;
  constexpr int64_t kBand = 32;
  ParallelFor(
      WorthWaking(pool, 0.1 * sizeof(E) * k * k), CeilDiv(k, kBand), 0,
      [&](int64_t band, char*) { packed_r->Store(r, band * kBand, Min(k, (band + 1) * kBand)); });
}

#define JAXHEAP_INSTANTIATE(E) \
  template void SingleQr(const QrProblem&, int64_t, Stages<E>&, const Pool&, bool);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
