// Matrix products and triangular solves on cells.
#pragma once

#include "layout/matrix.h"

namespace jaxheap::JAXHEAP_ISA {

// Tiles of up to twelve vectors of sums keep two multiply-add units busy. With 32 registers they
// are twice as tall, which spares loads.
template <class Cell>
constexpr int kTileColumns = kIsComplex<Cell> ? 2 : 4;

// Cells that need not be aligned, with strides in bytes.
struct LooseCells {
  char* data;
  int64_t down, across;
};

// C = AB or C += AB, for a C at most kTileColumns cells wide. A holds cells in the lanes layout. In
// the strips layout it holds elements, and the cells in a row of B or C are adjacent.
template <class Cell, class N>
void AddPanel(const LooseCells& c, bool add, const View<N>& a, const View<Cell>& b, int64_t rows,
              int64_t columns, int64_t depth);

template <class Cell, class N>
JAXHEAP_INLINE void AddPanel(const View<Cell>& c, bool add, const View<N>& a, const View<Cell>& b,
                             int64_t rows, int64_t columns, int64_t depth) {
  constexpr int64_t kBytes = sizeof(Cell);
  const LooseCells loose{reinterpret_cast<char*>(c.data), c.down * kBytes, c.across * kBytes};
  AddPanel(loose, add, a, b, rows, columns, depth);
}

// C = AB or C += AB. If B is lower triangular, say so, and its zeros are passed over.
template <class Cell>
JAXHEAP_INLINE void AddProduct(View<Cell> c, bool add, View<Cell> a, View<Cell> b, int64_t rows,
                               int64_t columns, int64_t depth, bool lower = false) {
  for (int64_t j = 0; j < columns; j += kTileColumns<Cell>) {
    const int64_t l = lower && j < depth ? j : 0;
    AddPanel(c.From(0, j), add, a.From(0, l), b.From(l, j), rows,
             Min<int64_t>(kTileColumns<Cell>, columns - j), depth - l);
  }
}

// 1/x as value · scale, since 1/x itself, or |x|² on the way to it, may be out of range.
template <class Cell>
struct Reciprocal {
  Cell value;
  RealOf<Cell> scale;

  static JAXHEAP_INLINE Reciprocal Of(Cell x) {
    const auto scale = ScaleOf(Magnitude(x)).inverse;
    return {Inverse(Times(x, scale)), scale};
  }
};

// Y ← Y·L⁻¹ for a lower triangular L, given −L and the reciprocals of its diagonal. If Y is lower
// triangular too, say so, and its zeros are passed over.
template <class Cell>
void DivideByLower(View<Cell> y, int64_t rows, View<Cell> negated, int64_t size,
                   const Reciprocal<Cell>* reciprocals, bool y_is_lower = false);

}  // namespace jaxheap::JAXHEAP_ISA
