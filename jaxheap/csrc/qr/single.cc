
#include <optional>

#include "qr/packed_r.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
void StripsQr(const QrProblem& p, int64_t index, Stages<E>& stages, const Pool& pool,
              bool upside_down) {
  using Cell = CellOf<E>;
  const int64_t k = Min(p.m, p.n), down = upside_down ? -1 : 1;
  const int64_t first_row = index * p.m + (upside_down ? p.m - 1 : 0);
  const Partition<E, Cell> a_strips(p.n), q_strips(p.q ? p.r_rows : 0);
  const size_t bytes = p.m * Max(a_strips.width, q_strips.width) * sizeof(Cell);
  E* const r = static_cast<E*>(p.r) + index * p.r_rows * p.n;
  // A large square R lends its memory to the steps.
  std::optional<Triangle<E>> triangle;
  if (!upside_down && p.m == p.n && p.n >= 256) {
    triangle.emplace(a_strips);
    stages.Borrow(reinterpret_cast<Step<E>*>(r));
  }
  SharedProgress progress;
  auto keep = [&](int64_t j, int64_t stage, E entry) JAXHEAP_LAMBDA {
    static_cast<E*>(p.generators)[(index * p.m + j) * k + stage] = entry;
  };
  ParallelFor(pool, a_strips.count + q_strips.count, bytes, [&](int64_t task, char* scratch) {
    if (task < a_strips.count) {
      const Strip<Cell> strip = StripIn(scratch, p.m, a_strips, task);
      const int64_t columns = strip.end - strip.first;
      const E* a = static_cast<const E*>(p.a) + first_row * p.n;
      LoadStrip(a + strip.first, down * p.n, columns, strip.cells);
      EliminateStrip(stages, strip, p.kinds, p.r_rows, progress, p.generators ? &keep : nullptr);
      if (triangle) return triangle->Keep(task, strip.cells);
      StoreStrip(strip.cells.Rows(0, p.r_rows), columns, r + strip.first, p.n);
    } else {
      const Strip<Cell> strip = StripIn(scratch, p.m, q_strips, task - a_strips.count);
      E* q = static_cast<E*>(p.q) + first_row * p.r_rows;
      progress.Await(Min(strip.end, k), k);
      strip.cells.Clear();
      FormStrip(stages, strip);
      StoreStrip(strip.cells, strip.end - strip.first, q + strip.first, down * p.r_rows);
    }
  });
  if (!triangle) return;
  constexpr int64_t kBand = 32;
  ParallelFor(
      WorthWaking(pool, 0.1 * sizeof(E) * k * k), CeilDiv(k, kBand), 0,
      [&](int64_t band, char*) { triangle->Store(r, band * kBand, Min(k, (band + 1) * kBand)); });
}

#define JAXHEAP_INSTANTIATE(E) \
  template void StripsQr(const QrProblem&, int64_t, Stages<E>&, const Pool&, bool);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
