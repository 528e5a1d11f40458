// Generating the stages of one tall matrix from its generators, with vectors that run down them.
//
// The formulas are those of givens/fast_stages.h. A generator x is kept without its rows' weights,
// so its running sum E² does not depend on them, and with y = x / √weight
//
//     gather = √weight · x̄,    spread = x / (√weight · E_{j−1}²).
//
// The rows below the heaps are cut into tiles, of which each lane takes a run of consecutive rows.
// E² is summed by runs, so the steps agree with those of Stages::Generate only to rounding.
#pragma once

#include <algorithm>

#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
class TallGenerators {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;
  using V = RealOf<Packet>;

  TallGenerators(const E* generators, Stages<E>& stages)
      : generators_(generators, stages.count(), 1),
        m_(stages.rows()),
        count_(stages.count()),
        stages_(stages),
        sums_(1, count_),
        tile_(kShortColumn, count_) {}

  // False, with the stages unfinished, if one of them would have to rescale.
  bool Generate() const {
    for (int64_t k = 0; k < count_; ++k) {
      if (FastGivens<E>(generators_(k, k), 1).Unsafe()) return false;
    }
    const int64_t head = count_ + (m_ - count_) % kLanes<T>;
    if (!Head(head)) return false;
    for (int64_t top = head; top < m_; top += kShortColumn * kLanes<T>) {
      if (!Tile(top, Min(kShortColumn, (m_ - top) / kLanes<T>))) return false;
    }
    for (int64_t k = 0; k < count_; ++k) Finish(k);
    return true;
  }

 private:
  struct Sums {
    V starts;     // E² above each lane's run in this tile
    V fresh;      // counts the rows with a weight of 1 and an entry that is not zero
    T high, low;  // E² so far
  };

  // The step for an entry x, in which E² goes from `before` to `after`. It lightens the row.
  template <class X, class W>
  static JAXHEAP_INLINE Step<X> Next(X x, W& weight, W root, W before, W after) {
    weight = FastGivens<E>::Lighter(weight, Abs2(x), before, 1 / after);
    return {Times(Conj(x), root), Times(x, 1 / (root * before))};
  }

  // The first rows, one at a time.
  JAXHEAP_NOINLINE bool Head(int64_t rows) const {
    T* const weights = stages_.weights();
    std::fill_n(weights, rows, T(1));
    for (int64_t k = 0; k < count_; ++k) {
      T high = Abs2(generators_(k, k)), low = 0;
      for (int64_t j = k + 1; j < rows; ++j) {
        const T before = high + low;
        low += Abs2(generators_(j, k));
        *stages_.steps(k, j) =
            Next(generators_(j, k), weights[j], Sqrt(weights[j]), before, high + low);
        if (StartsRun(rows, j)) Carry(high, low);
      }
      sums_(0, k) = {V(), V(), high, low};
    }
    return !FastGivens<E>::TinyWeight(*std::min_element(weights, weights + rows));
  }

  JAXHEAP_NOINLINE bool Tile(int64_t top, int64_t run) const {
    const Group lanes{0, kLanes<T>};
    const Matrix<Packet> tile{tile_.data, run, count_, count_};
    const V one = Splat<V>(1);
    LoadGroup(&generators_(top, 0), lanes, tile);
    for (int64_t k = 0; k < count_; ++k) Scan(tile.Packets(k, 1), sums_(0, k));
    V weights[kShortColumn], roots[kShortColumn];
    Step<Packet> steps[kShortColumn];
    std::fill_n(weights, run, one), std::fill_n(roots, run, one);
    bool fresh = true;  // whether some row still has a weight of 1
    for (int64_t k = 0; k < count_; ++k) {
      if (fresh && k > 0) fresh = CountFresh(tile.Packets(k, 1), weights, sums_(0, k).fresh);
      // In one loop, the divisions would wait for the roots.
      for (int64_t i = 0; k > 0 && i < run; ++i) roots[i] = Sqrt(weights[i]);
      const V start = sums_(0, k).starts;
      V sum = V(), after = start;
      for (int64_t i = 0; i < run; ++i) {
        const V before = after;
        after = start + (sum += Abs2(tile[i][k]));
        steps[i] = Next(tile[i][k], weights[i], roots[i], before, after);
      }
      StoreGroup(Matrix<Packet>{reinterpret_cast<Packet*>(steps), run, 2, 2}, lanes,
                 reinterpret_cast<E*>(stages_.steps(k, top)));
    }
    StoreGroup(Matrix<V>{weights, run, 1, 1}, lanes, stages_.weights() + top);
    V lightest = one;  // A weight only falls, so the last ones tell.
    for (int64_t i = 0; i < run; ++i) lightest = Min(lightest, weights[i]);
    return !Any(FastGivens<E>::TinyWeight(lightest));
  }

  static JAXHEAP_INLINE void Scan(Matrix<Packet> column, Sums& sums) {
    V runs = V();
    for (int64_t i = 0; i < column.rows; ++i) runs += Abs2(*column[i]);
    T low = sums.low;
    JAXHEAP_UNROLL
    for (int lane = 0; lane < kLanes<T>; ++lane)
      sums.starts[lane] = sums.high + low, low += runs[lane];
    Carry(sums.high, sums.low = low);
  }

  // Returns whether any weight is 1.
  static JAXHEAP_INLINE bool CountFresh(Matrix<Packet> column, const V* weights, V& count) {
    const V one = Splat<V>(1);
    Mask<V> any = {};
    V own = V();
    for (int64_t i = 0; i < column.rows; ++i) {
      any |= weights[i] == one;
      own += ((weights[i] == one) & (Magnitude(*column[i]) != V())) ? one : V();
    }
    count += own;
    return Any(any);
  }

  // The first stage on so many rows is always compensated, so its fresh rows need no counting.
  void Finish(int64_t k) const {
    const Sums& sums = sums_(0, k);
    const bool compensated =
        AlwaysCompensated(m_, count_, k) || SumOfLanes(sums.fresh) > kShortColumn;
    stages_[k] = {Times(Conj(generators_(k, k)), stages_.RowScale(k)),
                  FromReal<E>(InverseRoot(sums.high + sums.low)), compensated,
                  /*rescales=*/false, compensated};
    stages_.CompensateAdjoint(k);
  }

  const View<const E> generators_;
  const int64_t m_, count_;
  Stages<E>& stages_;
  const Array<Sums> sums_;
  const Array<Packet> tile_;
};

}  // namespace jaxheap::JAXHEAP_ISA
