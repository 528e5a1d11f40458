// The rank that pivoting reveals, whatever the units of the columns. _ops/qr/pivoted_rank.py takes
// the same steps, and gives the reasons.
#pragma once

#include "layout/traits.h"
#include "pivoted_qr/row_sort.h"

namespace jaxheap::JAXHEAP_ISA {

// Column j is Σ cᵢ·aᵢ over the pivots so far, plus a remainder. This holds cᵢ·‖aᵢ‖ / ‖aⱼ‖.
template <class N>
class Terms {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  Terms(Arena& arena, int64_t stages, int64_t n)
      : table_(arena.TakeMatrix<Packet>(stages, WidthOf<N>(n))) {}

  int64_t pivots() const { return pivots_; }
  void Reset() { pivots_ = 0; }

  // Takes the next row of R, in the lanes where it counts. row(c) is its packet c. That and the
  // pivot come with each column divided by its length.
  template <class Row>
  JAXHEAP_INLINE void AddPivot(Mask<R> counts, R pivot, const Row& row) {
    const int64_t k = pivots_++, first = PacketAt<N>(k), width = table_.width;
    Packet* const multipliers = table_[k];
    for (int64_t c = 0; c < width; ++c) multipliers[c] = c < first ? Packet() : row(c);
    const V inverse = Splat<V>(counts ? 1 / pivot : R());
    for (int64_t c = first; c < width; ++c) multipliers[c] = Times(multipliers[c], inverse);
    for (int64_t i = 0; i < k; ++i) {
      Packet* const terms = table_[i];
      const Packet term = Broadcast<Packet>(GetEntry<N>(terms, k));
      for (int64_t c = first; c < width; ++c)
        terms[c] = MulAdd<true>(term, multipliers[c], terms[c]);
    }
  }

  // The longest term of the columns in packet c, or the column itself, as a multiple of its length.
  JAXHEAP_INLINE V Longest(int64_t c) const {
    V longest = Splat<V>(1);
    for (int64_t i = 0; i < pivots_; ++i) longest = Max(longest, Magnitude(table_[i][c]));
    return longest;
  }

  JAXHEAP_INLINE void Exchange(int64_t k, int64_t j, Mask<R> lanes) {
    for (int64_t i = 0; i < pivots_; ++i) {
      const N first = GetEntry<N>(table_[i], k), second = GetEntry<N>(table_[i], j);
      SetEntry(table_[i], k, Select(lanes, second, first));
      SetEntry(table_[i], j, Select(lanes, first, second));
    }
  }

 private:
  const Matrix<Packet> table_;
  int64_t pivots_ = 0;
};

// For each row of R, a bound on the length of a column in the rows of A whose errors reach it:
// those from there down in sorted order, and those above that met a short pivot.
template <class E>
JAXHEAP_NOINLINE void BoundRows(View<const E> a, View<const E> r, int64_t m, int64_t n,
                                RealOf<E>* bounds) {
  using T = RealOf<E>;
  const Array<Bits<T>> classes(1, m);
  const Array<int32_t> rows(1, m);
  ClassifyRows<E>(a, m, n, classes.data);
  SortRows<T>(classes.data, 1, m, rows.data);
  auto size_of = [&](int64_t i) {
    T size = 0;
    for (int64_t j = 0; j < n; ++j) size = Max(size, Magnitude(a(rows(0, i), j)));
    return size;
  };
  T below = 0, above = 0;
  for (int64_t i = m - 1; i >= 0; --i) {
    below = Max(below, size_of(i));
    if (i < n) bounds[i] = below;
  }
  for (int64_t i = 0; i < Min(m, n); ++i) {
    if (const T size = size_of(i); Re(r(i, i)) < size / kShortPivot) above = Max(above, size);
    bounds[i] = Max(above, bounds[i]) * Sqrt(static_cast<T>(m));
  }
}

// Makes one matrix of `truncated` from its R, which has been stored. longest_term(j) is that of
// column j, and `bounds` has room for min(m, n) numbers.
template <class E, class LongestTerm>
JAXHEAP_INLINE void Truncate(const PivotedQrProblem<E>& p, int64_t index, int64_t rank,
                             const LongestTerm& longest_term, RealOf<E>* bounds) {
  using T = RealOf<E>;
  const int64_t k = Min(p.m, p.n);
  const View<E> r = MatrixIn(p.truncated, index, k, p.n);
  // A product, so that a NaN still shows.
  for (int64_t at = rank * p.n; at < k * p.n; ++at) r.data[at] = Times(r.data[at], T(0));

  const T error = Max<T>(p.rounding.floor, kEntryError * std::numeric_limits<T>::epsilon());
  bool bounded = false;
  for (int64_t i = 1; i < rank; ++i) {
    if (!(Re(r(i, i)) < Re(r(0, 0)) / kShortPivot)) continue;
    for (int64_t j = rank; j < p.n; ++j) {
      const T size = Magnitude(r(i, j));
      if (size == 0 || !(size <= error * Re(r(0, 0)) && size <= error * longest_term(j))) continue;
      if (!bounded && !p.mixed_rows)
        BoundRows<E>(MatrixIn(p.a, index, p.m, p.n), r, p.m, p.n, bounds);
      bounded = true;
      if (p.mixed_rows || size <= error * bounds[i]) r(i, j) = E();
    }
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
