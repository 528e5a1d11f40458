// QR one strip of columns at a time, for both layouts. N is the type of a matrix entry: a cell in
// the lanes layout, an element in the strips layout.
#pragma once

#include "givens/fast_apply.h"
#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

static_assert(kStripCells<Floats> <= kMostCells);

template <class N, class Cell>
constexpr int64_t kColumnsPerCell = sizeof(Cell) / sizeof(N);

// Columns `first` to `end` of a matrix, at most kWidestStrip cells wide.
template <class Cell>
struct Strip {
  Matrix<Cell> cells;
  int64_t first, end;
};

// Cuts `columns` columns into strips of about equal width.
template <class N, class Cell>
struct Partition {
  int64_t columns, count, width;

  JAXHEAP_INLINE explicit Partition(int64_t columns) : columns(columns) {
    const int64_t cells = CeilDiv(columns, kColumnsPerCell<N, Cell>);
    count = CeilDiv(cells, kStripCells<Cell>);
    width = count <= 1 ? cells : CeilDiv(cells, count);
  }
  JAXHEAP_INLINE int64_t First(int64_t index) const {
    return Min(index * width * kColumnsPerCell<N, Cell>, columns);
  }
};

// A loop would become a call of memset, which costs more than so few stores.
template <class Cell>
JAXHEAP_INLINE void ClearCells(Cell* cells, int64_t count) {
  JAXHEAP_UNROLL
  for (int c = 0; c < kWidestStrip; ++c) {
    if (c >= count) return;
    cells[c] = Cell();
  }
}

struct NoShortcut {
  template <class... Arguments>
  bool operator()(const Arguments&...) const {
    return false;
  }
};

// Takes a strip of A to the same strip of R, in its first `r_rows` rows, and generates its stages.
// `progress` is told of finished stages, and asked for those of earlier strips.
// keep(row, k, entry) receives the generators if it is not null. shortcut(k, kind, cells) may
// do stage k itself, on the cells from its column on, and then returns true.
template <class N, class Cell, class Progress, class Keep, class Shortcut = NoShortcut>
JAXHEAP_INLINE void EliminateStrip(Stages<N>& stages, Strip<Cell> strip, const char* kinds,
                                   int64_t r_rows, Progress& progress, const Keep* keep,
                                   const Shortcut& shortcut = {}) {
  constexpr int64_t kColumns = kColumnsPerCell<N, Cell>;
  const Matrix<Cell> cells = strip.cells;
  const ColumnScales<Cell> scales(cells);
  const int64_t begin = Min(strip.first, stages.count()), end = Min(strip.end, stages.count());
  for (int64_t done = 0; done < begin;) {
    const int64_t ready = progress.Await(done + 1, begin);
    Sweep<false>(stages, done, ready, cells);
    done = ready;
  }
  for (int64_t k = begin; k < end; ++k) {
    const int64_t own = k - strip.first;
    const Column<N> column{cells.data, cells.stride, own};
    for (int64_t j = 0; keep && j < cells.rows; ++j) {
      (*keep)(j, k, j < k ? N() : Times(column(j), stages.RowScale(j)));
    }
    const char kind = kinds ? kinds[k] : 'M';
    if (shortcut(k, kind, cells.Cells(own / kColumns, cells.width - own / kColumns))) continue;
    N diagonal = stages.Generate(k, kind, column);
    if (k + 1 < strip.end) {
      const int64_t next = (own + 1) / kColumns;
      SweepOne<false>(stages, k, cells.Cells(next, cells.width - next));
    }
    SetEntry(cells[k], own, diagonal);
  }
  if (begin < end) progress.Finish(end);

  scales.Undo(cells.Rows(0, end));
  for (int64_t i = begin; i < end; ++i) {
    if constexpr (kColumns == 1) {
      ClearCells(cells[i], i - strip.first);
    } else {
      for (int64_t j = 0; j < i - strip.first; ++j) SetEntry(cells[i], j, N());
    }
  }
  for (int64_t i = end; i < r_rows; ++i) ClearCells(cells[i], cells.width);
}

// Fills a strip of zeros with its columns of Q, by running the stages backwards over the identity.
template <class N, class Cell>
JAXHEAP_INLINE void FormStrip(const Stages<N>& stages, Strip<Cell> strip) {
  constexpr int64_t kColumns = kColumnsPerCell<N, Cell>;
  const Matrix<Cell> cells = strip.cells;
  const int64_t count = stages.count();
  for (int64_t j = strip.first; j < strip.end; ++j) {
    N entry = j == count ? Conj(stages.owed_phase()) : One<N>();
    if (j >= count) entry = Times(entry, stages.RowScale(j));
    SetEntry(cells[j], j - strip.first, entry);
  }
  // A stage leaves the columns before its own alone.
  for (int64_t c = cells.width - 1; c >= 0; --c) {
    const int64_t first = strip.first + c * kColumns;
    const int64_t end = Min(Min(first + kColumns, strip.end), count);
    if (first >= end) continue;
    if constexpr (kColumns == 1) {
      SweepOne<true>(stages, first, cells.Cells(c, cells.width - c));
    } else {
      Sweep<true>(stages, first, end, cells.Cells(c, cells.width - c));
    }
  }
  if (strip.first > 0) Sweep<true>(stages, 0, Min(strip.first, count), cells);
}

// Generates the stages of a strip of stored generators, which it spoils.
template <class N, class Cell>
JAXHEAP_INLINE void RegenerateStrip(Stages<N>& stages, Strip<Cell> strip) {
  for (int64_t k = strip.first; k < strip.end; ++k) {
    const int64_t own = k - strip.first;
    const Column<N> column{strip.cells.data, strip.cells.stride, own};
    for (int64_t j = k; j < strip.cells.rows; ++j) {
      SetEntry(strip.cells[j], own, Over(column(j), stages.RowScale(j)));
    }
    stages.Generate(k, 'M', column);
  }
}

// Multiplies a strip by the complete Q, or by Qᴴ.
template <class N, class Cell>
JAXHEAP_INLINE void ApplyToStrip(const Stages<N>& stages, Matrix<Cell> cells, bool adjoint) {
  const ColumnScales<Cell> scales(cells);
  if (adjoint) Sweep<false>(stages, 0, stages.count(), cells);
  for (int64_t j = stages.count(); j < cells.rows; ++j) {
    const auto scale = Splat<RealOf<Cell>>(stages.RowScale(j));
    cells.Rows(j, 1).Update([&](Cell cell) JAXHEAP_LAMBDA { return Times(cell, scale); });
  }
  if (!adjoint) Sweep<true>(stages, 0, stages.count(), cells);
  scales.Undo(cells);
}

}  // namespace jaxheap::JAXHEAP_ISA
