// Applying the implicit Q of one tall matrix straight from its generators, with vectors that run
// down the columns as in givens/row_tiles.h.
//
// A generator x is kept without its rows' weights, so a step is the analytic form of M itself:
//
//     z'_j = cosine · z_j − spread · S_{j−1},    cosine = E_{j−1} / E_j,
//     spread = cosine · x_j / E_{j−1}².
//
// If x starts with zeros, its first rotations do nothing, and the next exchanges two rows. So the
// stage begins at the first entry that is not zero, and the heap's row is held until then.
#pragma once

#include "apply_q/problem.h"
#include "givens/row_tiles.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
class TallQ {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;
  using V = RealOf<Packet>;

  TallQ(Arena& arena, const ApplyQProblem<E>& problem)
      : p_(problem),
        x_(arena, p_.m, p_.k, TileRun<E>(p_.m, p_.k + p_.columns)),
        z_(arena, p_.m, p_.columns, x_.rows),
        norms_(arena, p_.k),
        sums_(arena, p_.k * p_.columns),
        pivots_(arena.Take<Pivot>(p_.k)),
        starts_(arena.Take<V>(p_.adjoint ? 0 : x_.count() * p_.k)),
        steps_(arena.Take<Step<Packet>>(x_.rows)),
        cosines_(arena.Take<V>(x_.rows)),
        units_(arena.Take<V>(2 * p_.columns)) {}

  // False if a generator spans too wide a range: the result must then be written again.
  bool Run(int64_t index) {
    generators_ = MatrixIn(p_.generators, index, p_.m, p_.k);
    b_ = MatrixIn(p_.b, index, p_.m, p_.columns);
    result_ = MatrixIn(p_.result, index, p_.m, p_.columns);
    z_.FindLargest(b_, z_.count(), units_);
    scaled_ = FindScales(Matrix<V>{units_, 1, p_.columns, p_.columns}, ScaleTo::kHeadroomIfNeeded,
                         units_, units_ + p_.columns);
    std::fill_n(pivots_, p_.k, Pivot{p_.m, E()});
    norms_.Clear(), sums_.Clear();
    return p_.adjoint ? Down() : Up();
  }

 private:
  struct Pivot {
    int64_t row;  // m as long as the generator has had only zeros
    E entry;
  };

  // Qᴴb.
  bool Down() const {
    for (int64_t t = 0; t < x_.count(); ++t) {
      x_.Move(generators_, t), Load(t);
      for (int64_t k = 0; k < p_.k; ++k) {
        if (Holds(t, k)) {
          for (int64_t c = 0; c < p_.columns; ++c) Heap(k)[c] = z_.Get(k - Top(t), c);
        }
        if (!Begins(t, k)) continue;
        if (Holds(t, pivots_[k].row)) Open(t, k);
        Generate(k, Measure(k));
        ApplyInTile</*kAdjoint=*/false, kMost>(steps_, cosines_, z_, sums_.From(k * p_.columns));
      }
      norms_.CarryAll(), sums_.CarryAll();
      if (!IsSafe()) return false;
      Store(t);
    }
    for (int64_t k = 0; k < p_.k; ++k) {
      const T close = CloseOf(k);
      for (int64_t c = 0; c < p_.columns; ++c) {
        result_(k, c) = Times(Times(Heap(k)[c], close), units_[c][0]);
      }
    }
    return true;
  }

  // Qb. Its steps come in reverse order, so a first pass finds E² at the start of every run.
  bool Up() const {
    for (int64_t t = 0; t < x_.count(); ++t) {
      x_.Move(generators_, t);
      for (int64_t k = 0; k < p_.k; ++k) {
        if (Begins(t, k)) starts_[t * p_.k + k] = Measure(k);
      }
      norms_.CarryAll();
      if (!IsSafe()) return false;
    }
    for (int64_t k = 0; k < p_.k; ++k) {
      const T close = CloseOf(k);
      for (int64_t c = 0; c < p_.columns; ++c) {
        Heap(k)[c] = Times(Times(b_(k, c), units_[p_.columns + c][0]), close);
      }
    }
    for (int64_t t = x_.count() - 1; t >= 0; --t) {
      x_.Move(generators_, t), Load(t);
      for (int64_t k = p_.k - 1; k >= 0; --k) {
        if (pivots_[k].row < Min(p_.m, Top(t + 1))) {
          const bool opens = Holds(t, pivots_[k].row);
          if (opens) x_.ClearAbove(pivots_[k].row + 1 - Top(t), k);
          Generate(k, starts_[t * p_.k + k]);
          ApplyInTile</*kAdjoint=*/true, kMost>(steps_, cosines_, z_, sums_.From(k * p_.columns));
          if (opens) UndoOpen(t, k);
        }
        if (Holds(t, k)) {
          for (int64_t c = 0; c < p_.columns; ++c) z_.Set(k - Top(t), c, Heap(k)[c]);
        }
      }
      sums_.CarryAll();
      Store(t);
    }
    return true;
  }

  static constexpr int kMost = kIsComplex<E> ? 2 : 4;  // columns in a pass

  int64_t Top(int64_t t) const { return t * x_.height(); }
  bool Holds(int64_t t, int64_t row) const { return Top(t) <= row && row < Top(t + 1); }
  // The sums S of stage k. Above its pivot they are the heap's row itself.
  E* Heap(int64_t k) const { return sums_.high + k * p_.columns; }
  T CloseOf(int64_t k) const { return pivots_[k].row < p_.m ? InverseRoot(norms_.high[k]) : 1; }

  // No cosine's square may underflow, and no sum overflow.
  JAXHEAP_NOINLINE bool IsSafe() const {
    for (int64_t k = 0; k < p_.k; ++k) {
      const auto [row, pivot] = pivots_[k];
      const T norm2 = norms_.high[k];
      if (row < p_.m &&
          (FastGivens<E>(pivot, 1).Unsafe() || FastGivens<E>::LostWeight(Abs2(pivot) / norm2) ||
           !(norm2 < PowerOfTwo<T, 3 * kHeadroom<T>>())))
        return false;
    }
    return true;
  }

  void Load(int64_t t) const {
    z_.Move(b_, t);
    if (scaled_) ScaleColumns(z_, units_ + p_.columns);
  }
  void Store(int64_t t) const {
    if (scaled_) ScaleColumns(z_, units_);
    z_.Move(result_, t);
  }

  // Whether stage k has begun by the end of tile t. A pivot that it finds is taken out of the tile.
  JAXHEAP_INLINE bool Begins(int64_t t, int64_t k) const {
    if (pivots_[k].row < p_.m) return true;
    if (k >= Top(t + 1)) return false;
    x_.ClearAbove(k - Top(t), k);
    const int64_t row = x_.FirstNonzero(k);
    if (row == x_.height()) return false;
    pivots_[k] = {Top(t) + row, x_.Get(row, k)};
    norms_.high[k] = Abs2(pivots_[k].entry);
    x_.Set(row, k, E());
    return true;
  }

  // Starts the sums from the pivot's row, and leaves the held row in its place.
  void Open(int64_t t, int64_t k) const {
    const auto [row, pivot] = pivots_[k];
    const E turn = Negative(Phase(pivot));
    for (int64_t c = 0; c < p_.columns; ++c) {
      const E held = Heap(k)[c];
      Heap(k)[c] = Mul(Conj(pivot), z_.Get(row - Top(t), c));
      if (row > k) z_.Set(row - Top(t), c, Mul(turn, held));
    }
  }
  void UndoOpen(int64_t t, int64_t k) const {
    const auto [row, pivot] = pivots_[k];
    const E turn = Conj(Negative(Phase(pivot)));
    for (int64_t c = 0; c < p_.columns; ++c) {
      E& low = sums_.low[k * p_.columns + c];
      const E entry = Mul(pivot, Plus(Heap(k)[c], low));
      Heap(k)[c] = row > k ? Mul(turn, z_.Get(row - Top(t), c)) : entry, low = E();
      z_.Set(row - Top(t), c, entry);
    }
  }

  // Adds the tile's part of E², and returns what that is above each lane's run.
  JAXHEAP_INLINE V Measure(int64_t k) const {
    V even = V(), odd = V();
    for (int64_t i = 0; i < x_.rows; i += 2) even += Abs2(x_[i][k]), odd += Abs2(x_[i + 1][k]);
    return norms_.From(k).template Scan</*kUpwards=*/false>(0, even + odd);
  }

  JAXHEAP_NOINLINE void Generate(int64_t k, V start) const {
    const Matrix<Packet> column = x_.Packets(k, 1);
    Step<Packet>* const steps = steps_;
    V *const cosines = cosines_, sum = V(), after = start, inverse = 1 / start;
    for (int64_t i = 0; i < column.rows; ++i) {
      const Packet x = *column[i];
      const V share = Abs2(x), before = after;
      steps[i] = {Conj(x), Times(x, inverse)};
      inverse = 1 / (after = start + (sum += share));
      cosines[i] = FastGivens<E>::Lighter(Splat<V>(1), share, before, inverse);
    }
    // In one loop, the roots would wait for the divisions.
    for (int64_t i = 0; i < column.rows; ++i) {
      steps[i].spread = Times(steps[i].spread, cosines[i] = Sqrt(cosines[i]));
    }
  }

  const ApplyQProblem<E>& p_;
  const RowTile<E> x_, z_;  // of the generators and of b
  const RunningSums<T> norms_;
  const RunningSums<E> sums_;
  Pivot* const pivots_;
  V* const starts_;
  Step<Packet>* const steps_;
  V* const cosines_;
  V* const units_;  // of the columns of b, and then their inverses
  View<const E> generators_{nullptr, 0, 0}, b_{nullptr, 0, 0};
  View<E> result_{nullptr, 0, 0};
  bool scaled_ = false;
};

}  // namespace jaxheap::JAXHEAP_ISA
