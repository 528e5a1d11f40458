#include "simd/products.h"

namespace jaxheap::JAXHEAP_ISA {

template <int kRows, int kColumns, class Cell, class N>
JAXHEAP_INLINE void AddTile(View<Cell> c, bool add, View<N> a, View<Cell> b, int64_t depth) {
  Cell sums[kRows * kColumns];
  JAXHEAP_UNROLL
  for (int t = 0; t < kRows * kColumns; ++t) sums[t] = Cell();
  if (add) {
    JAXHEAP_UNROLL
    for (int t = 0; t < kRows * kColumns; ++t) sums[t] = c(t / kColumns, t % kColumns);
  }
  for (int64_t l = 0; l < depth; ++l) {
    JAXHEAP_UNROLL
    for (int t = 0; t < kRows * kColumns; ++t) {
      sums[t] = MulAdd(Broadcast<Cell>(a(t / kColumns, l)), b(l, t % kColumns), sums[t]);
    }
  }
  JAXHEAP_UNROLL
  for (int t = 0; t < kRows * kColumns; ++t) c(t / kColumns, t % kColumns) = sums[t];
}

template <class Cell, class N>
JAXHEAP_NOINLINE void AddPanel(const View<Cell>& c, bool add, const View<N>& a, const View<Cell>& b,
                               int64_t rows, int64_t columns, int64_t depth) {
  WithConstant<kTileColumns<Cell>>(columns, [=](auto width) JAXHEAP_LAMBDA {
    constexpr int kRows = width() < kTileColumns<Cell> ? 4 : kIsComplex<Cell> ? 2 : 3;
    int64_t i = 0;
    for (; i + kRows <= rows; i += kRows) {
      AddTile<kRows, width()>(c.From(i, 0), add, a.From(i, 0), b, depth);
    }
    if (kRows > 2 && i + 2 <= rows) AddTile<2, width()>(c.From(i, 0), add, a.From(i, 0), b, depth);
    if ((rows - i) % 2)
      AddTile<1, width()>(c.From(rows - 1, 0), add, a.From(rows - 1, 0), b, depth);
  });
}

template <class Cell>
JAXHEAP_NOINLINE void DivideByLower(View<Cell> y, int64_t rows, View<Cell> negated, int64_t size,
                                    const Reciprocal<Cell>* reciprocals, bool y_is_lower) {
  for (int64_t end = size; end > 0;) {
    const int64_t begin = Max<int64_t>(end - kTileColumns<Cell>, 0);
    const int64_t band = y_is_lower ? 8 : rows;
    for (int64_t i = y_is_lower ? end : 0; end < size && i < rows; i += band) {
      const int64_t last = Min(i + band, rows);
      AddPanel(y.From(i, begin), true, y.From(i, end), negated.From(end, begin), last - i,
               end - begin, (y_is_lower ? last : size) - end);
    }
    WithConstant<kTileColumns<Cell>>(end - begin, [&](auto width) JAXHEAP_LAMBDA {
      const View<Cell> block = negated.From(begin, begin);
      for (int64_t i = y_is_lower ? begin : 0; i < rows; ++i) {
        Cell solved[width()];
        JAXHEAP_UNROLL
        for (int j = width() - 1; j >= 0; --j) {
          Cell sum = y(i, begin + j);
          JAXHEAP_UNROLL
          for (int l = width() - 1; l > j; --l) sum = MulAdd(solved[l], block(l, j), sum);
          const Reciprocal<Cell>& reciprocal = reciprocals[begin + j];
          y(i, begin + j) = solved[j] = Times(Mul(sum, reciprocal.value), reciprocal.scale);
        }
      }
    });
    end = begin;
  }
}

#define JAXHEAP_INSTANTIATE_PANEL(Cell, N)                                                    \
  template void AddPanel(const View<Cell>&, bool, const View<N>&, const View<Cell>&, int64_t, \
                         int64_t, int64_t);
#define JAXHEAP_INSTANTIATE(E)                                                    \
  JAXHEAP_INSTANTIATE_PANEL(CellOf<E>, CellOf<E>)                                 \
  JAXHEAP_INSTANTIATE_PANEL(CellOf<E>, const E)                                   \
  template void DivideByLower(View<CellOf<E>>, int64_t, View<CellOf<E>>, int64_t, \
                              const Reciprocal<CellOf<E>>*, bool);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)

}  // namespace jaxheap::JAXHEAP_ISA
