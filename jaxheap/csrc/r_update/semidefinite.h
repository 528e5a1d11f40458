// The downdate of one matrix whose result is not positive definite as computed. If it is
// semidefinite to rounding, one of two repairs succeeds:
//
//   - An entry of W that exceeds its pivot is lowered, if that changes W by rounding only.
//   - Otherwise the downdate starts again from a triangle whose Gram matrix has a diagonal larger
//     by the factor 1 + shift, which takes O(n³) work.
//
// _ops/update/r_update_stages.py derives the tolerances.
#pragma once

#include <algorithm>

#include "r_update/stage.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
class SemidefiniteDowndate {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;

  SemidefiniteDowndate(Arena& arena, const RUpdateProblem<E>& problem)
      : p_(problem), n_(p_.n), width_(WidthOf<E>(n_)) {
    for (auto* square : {&start_, &result_}) *square = TakeRows<E>(arena, n_, n_);
    rows_ = TakeRows<E>(arena, p_.k, n_);
    stages_ = TakeRows<E>(arena, n_, StageLength(p_.k));
    lengths_ = arena.Take<T>(n_);
  }

  // Writes all the outputs of one matrix.
  JAXHEAP_NOINLINE void Run(Group matrix) {
    LoadRows<E>(p_.r, matrix, n_, start_, 0);
    MeasureColumns();
    T shift = ChainError<T>();
    while (shift / 16 >= 8 * kEpsilon) shift /= 16;
    bool done = Attempt(matrix);
    for (; !done && shift <= ChainError<T>(); shift *= 16) {
      LoadRows<E>(p_.r, matrix, n_, start_, 0);
      Shift(shift);
      done = Attempt(matrix);
    }
    if (p_.stages) {
      StoreRows<E>(stages_, StageLength(p_.k), matrix, p_.stages);
      StoreRows<E>(start_, n_, matrix, p_.start);
    }
    if (done) return StoreRows<E>(result_, n_, matrix, p_.result, 0);
    const E no_answer = PartByPart([](T) JAXHEAP_LAMBDA { return NotANumber<T>(); }, E());
    std::fill_n(p_.result + matrix.first * n_ * n_, n_ * n_, no_answer);
  }

 private:
  static constexpr T kEpsilon = std::numeric_limits<T>::epsilon();

  static T LargestAbove(Matrix<Packet> matrix, int64_t end, int64_t j) {
    T size = 0;
    for (int64_t i = 0; i < end; ++i) size = Max(size, Magnitude(GetEntry<E>(matrix[i], j)));
    return size;
  }

  void MeasureColumns() {
    for (int64_t j = 0; j < n_; ++j) {
      const Scale<T> scale = ScaleOf(LargestAbove(start_, j + 1, j));
      T sum = 0;
      for (int64_t i = 0; i <= j; ++i) sum += Abs2(Times(GetEntry<E>(start_[i], j), scale.inverse));
      lengths_[j] = Sqrt(sum) * scale.unit;
    }
  }

  // Adds a row with one entry for each column. Under a column of zeros any entry serves, to move
  // the rest of that row of R further down.
  void Shift(T shift) {
    Packet* const extra = rows_[0];
    for (int64_t j = 0; j < n_; ++j) {
      std::fill_n(extra, width_, Packet());
      SetEntry(extra, j, FromReal<E>(lengths_[j] == 0 ? 1 : Sqrt(shift) * lengths_[j]));
      for (int64_t i = j; i < n_; ++i) {
        const E pivot = GetEntry<E>(start_[i], i);
        const int64_t first = PacketAt<E>(i);
        T norm2 = Abs2(pivot), norm;
        RotateRows(GenerateRotation(pivot, GetEntry<E>(extra, i), norm2, norm), start_[i] + first,
                   extra + first, width_ - first);
        SetEntry(start_[i], i, FromReal<E>(lengths_[i] == 0 ? 0 : norm));
        SetEntry(extra, i, E());
      }
    }
  }

  // Whether all that had to be lowered was rounding.
  bool Attempt(Group matrix) {
    LoadRows<E>(p_.rows, matrix, n_, rows_);
    stages_.Clear();
    Packet total = Packet();
    T allowance = 16 * kEpsilon;  // The rotations so far magnify a change on its way back to W.
    for (int64_t j = 0; j < n_; ++j) {
      Packet* const row = result_[j];
      std::copy_n(start_[j], width_, row);
      T pivot = RephasePivot<E>(j, row, width_, stages_[j]);
      const int64_t first = PacketAt<E>(j + 1);
      for (int64_t i = 0; i < p_.k; ++i) {
        T lowered = 0;
        const HyperbolicRotation<E> rotation = Generate(j, pivot, row, rows_[i], lowered);
        if (!(lowered <= allowance * lengths_[j])) return false;
        allowance *= rotation.cosine;
        RecordRotation(rotation, stages_[j], i);
        RotateRows(rotation, row + first, rows_[i] + first, width_ - first);
      }
      ClearBefore<E>(j, row);
      SetEntry(row, j, FromReal<E>(pivot));
      for (int64_t c = 0; c < width_; ++c) total = Plus(total, Minus(row[c], row[c]));
    }
    return Abs2(Total<E>(total)) == 0;  // All is finite.
  }

  // The rotation of rows x and y in stage j. If |q| ≥ p, q is lowered to as far below p as it was
  // above it. The pivot that is left is then as large as its own error, so that no noise is divided
  // by something smaller.
  HyperbolicRotation<E> Generate(int64_t j, T& p, const Packet* x, const Packet* y,
                                 T& lowered) const {
    const T before = p;
    const E q = GetEntry<E>(y, j), phase = Phase(q);
    if (CancelExactly(j, p, phase, x, y)) {
      p *= kEpsilon;
      return {kEpsilon, phase, 1 / kEpsilon - 1};
    }
    const HyperbolicRotation<E> rotation = GenerateHyperbolic(p, q);
    if (p == p) return rotation;

    const T size = Re(Mul(Conj(phase), q));
    const T gap = size < 2 * before ? Max(size / before - 1, kEpsilon) : 1;
    const T cosine = Sqrt(gap * (2 - gap));
    p = before * cosine;
    lowered = size - before * (1 - gap);
    return {cosine, Times(phase, 1 - gap), (1 - cosine) / cosine};
  }

  // Such rows leave no error. But if only noise is left of the column, later downdates need the
  // larger pivot to tell it from data.
  bool CancelExactly(int64_t j, T p, E phase, const Packet* x, const Packet* y) const {
    if (!(p > 0)) return false;
    for (int64_t l = j; l < n_; ++l) {
      const E entry = l == j ? FromReal<E>(p) : GetEntry<E>(x, l);
      if (Magnitude(MulAdd<true, true>(phase, GetEntry<E>(y, l), entry)) != 0) return false;
    }
    const T above = LargestAbove(result_, j, j);
    return above == 0 || above >= Sqrt(kEpsilon) * lengths_[j];
  }

  const RUpdateProblem<E> p_;
  const int64_t n_, width_;
  Matrix<Packet> start_, result_, rows_, stages_;
  T* lengths_;  // of the columns of R
};

// With memory of its own, which few calls need.
template <class E>
JAXHEAP_NOINLINE void DowndateSemidefinite(const RUpdateProblem<E>& p, int64_t index) {
  Memory memory(BytesFor<SemidefiniteDowndate<E>>(p));
  Arena arena(memory.data());
  SemidefiniteDowndate<E>(arena, p).Run({index, 1});
}

}  // namespace jaxheap::JAXHEAP_ISA
