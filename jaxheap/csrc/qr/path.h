// QR by polar stages. A thread takes a strip, applies all the earlier stages to it while it is in
// cache, and then adds the strip's own.
#pragma once

#include "givens/phase_apply.h"
#include "qr/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// The widest strip, in cells, for a matrix of this shape: several strips, for the threads, that fit
// the second-level cache, but each wide enough to pay for fetching a step.
template <class N>
int64_t StripCells(int64_t rows, int64_t columns) {
  const int64_t least = kIsComplex<N> ? 2 : 4, fitting = 300'000 / sizeof(CellFor<N>) / rows;
  return Max(least, Min(Min(columns / kPerCell<N> / 4, Max(fitting, 2 * least)), 4 * least));
}

// Generates the stages of the strip that has the columns from `first` to `end`. `ready` counts the
// stages generated. apply(k, c) takes the cells from c on through stage k, and built(k) is told of
// each new stage. Leaves rounding noise below the diagonal.
template <class N, class Cell, class Apply, class Built>
JAXHEAP_INLINE void Eliminate(const PolarStages<N>& stages, const char* kinds, Matrix<Cell> cells,
                              int64_t first, int64_t end, std::atomic<int64_t>& ready,
                              const Apply& apply, const Built& built) {
  for (int64_t k = 0, known = 0; k < Min(first, stages.count); ++k) {
    if (k >= known) known = WaitFor(ready, k + 1);
    apply(k, 0);
  }
  for (int64_t k = first; k < Min(end, stages.count); ++k) {
    const int64_t own = k - first;
    const RealOf<N> norm = stages.Generate(
        k, kinds[k], [=](int64_t j) JAXHEAP_LAMBDA { return GetEntry<N>(cells[k + j], own); });
    built(k);
    ready.store(k + 1, std::memory_order_release);
    if (k + 1 < end) apply(k, (own + 1) / kPerCell<N>);
    SetEntry(cells[k], own, FromReal<N>(norm));
  }
}

template <class N, class Cell>
JAXHEAP_NOINLINE void ClearBelowDiagonal(Matrix<Cell> cells, int64_t first, int64_t end) {
  for (int64_t i = first + 1; i < Min(end, cells.rows); ++i) {
    for (int64_t j = 0; j < i - first; ++j) SetEntry(cells[i], j, N());
  }
  if (end < cells.rows) cells.Rows(end, cells.rows - end).Clear();
}

// The columns from `first` to `end` of the matrix that the undone stages take to Q.
template <class N, class Cell>
JAXHEAP_NOINLINE void StartQ(const PolarStages<N>& stages, Matrix<Cell> cells, int64_t first,
                             int64_t end) {
  cells.Clear();
  for (int64_t j = first; j < end; ++j) SetEntry(cells[j], j - first, Conj(stages.Owed(j)));
}

template <class N, class Cell>
JAXHEAP_INLINE void FormQ(const PolarStages<N>& stages, Matrix<Cell> cells, int64_t first,
                          int64_t end) {
  StartQ(stages, cells, first, end);
  // A stage leaves the columns before its own alone.
  for (int64_t k = Min(end, stages.count) - 1; k >= 0; --k) {
    const int64_t c = Max<int64_t>(k - first, 0) / kPerCell<N>;
    Turn<true>(stages, k, cells.Cells(c, cells.width - c));
  }
}

template <class N>
class PathQr {
 public:
  using Cell = CellFor<N>;
  using V = RealOf<Cell>;

  PathQr(Arena& arena, const PathQrProblem& problem)
      : p_(problem),
        stages_(arena, p_.path, p_.m, Min(p_.m, p_.n), false, p_.phases_only),
        a_(p_.m, p_.n, StripCells<N>(p_.m, p_.n)),
        q_(p_.m, p_.q ? p_.r_rows : 0, StripCells<N>(p_.m, p_.r_rows)) {}

  void Run(Group unit, const Pool& pool) const {
    stages_.Reset();
    alignas(64) std::atomic<int64_t> ready{0};
    const size_t bytes = (Max(a_.Cells(), q_.Cells()) + 2 * a_.width) * sizeof(Cell);
    ParallelFor(pool, a_.count + q_.count, bytes, [&](int64_t task, char* scratch) {
      if (task < a_.count) return FormR(unit, task, scratch, ready);
      // The last strips of Q take the longest.
      const int64_t index = a_.count + q_.count - 1 - task;
      const Matrix<Cell> cells = q_.In(scratch, index);
      WaitFor(ready, stages_.count);
      FormQ(stages_, cells, q_.First(index), q_.First(index + 1));
      MoveStrip<false>(p_.q, unit, q_, index, cells);
    });
  }

 private:
  void FormR(Group unit, int64_t index, char* scratch, std::atomic<int64_t>& ready) const {
    const Matrix<Cell> cells = a_.In(scratch, index), r = cells.Rows(0, p_.r_rows);
    const int64_t first = a_.First(index), end = a_.First(index + 1);
    V* units = reinterpret_cast<V*>(cells.data + a_.Cells());
    MoveStrip<true>(p_.a, unit, a_, index, cells);
    Balance<kHeadroom<V>>(cells, units, units + cells.width);
    auto apply = [&](int64_t k, int64_t c)
                     JAXHEAP_LAMBDA { Turn<false>(stages_, k, cells.Cells(c, cells.width - c)); };
    Eliminate(stages_, p_.kinds, cells, first, end, ready, apply, [](int64_t) {});
    const int64_t heaps = Min(end, stages_.count);
    for (int64_t i = 0; i < heaps; ++i) ScaleRow(stages_.Owed(i), r[i], r.width);
    ScaleColumns(r.Rows(0, heaps), units);
    ClearBelowDiagonal<N>(r, first, end);
    MoveStrip<false>(p_.r, unit, a_, index, r);
  }

  const PathQrProblem p_;
  const PolarStages<N> stages_;
  const Strips<N> a_, q_;
};

// The steps of the first k stages on m rows.
inline double StepsOf(int64_t m, int64_t k) { return k * (m - 0.5 * (k + 1)); }

}  // namespace jaxheap::JAXHEAP_ISA
