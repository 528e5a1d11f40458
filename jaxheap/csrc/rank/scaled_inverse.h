// The inverse of one R, and which of its columns are negligible: see batched.h.
#pragma once

#include <optional>

#include "blas/trtri.h"
#include "rank/batched.h"

namespace jaxheap::JAXHEAP_ISA {

// R⁻¹ = diag(scales) · U⁻¹, where U is R with unit columns. Skipped columns have a
// scale of zero, and U has the identity's column in their place.
template <class E>
class ScaledInverse {
 public:
  using T = RealOf<E>;

  // For the k × k R of a matrix with this many rows. If some columns are negligible,
  // spare(gains2, scratch, skip) may keep some of them from being skipped, as RefinePivotMask does.
  template <class Spare = void (*)(const T*, T*, bool*)>
  ScaledInverse(
      View<const E> r, int64_t k, int64_t rows, const Pool& pool,
      const Spare& spare = [](const T*, T*, bool*) {})
      : k_(k), u_(std::in_place, k, k), numbers_(7, k), skip_(1, k) {
    Test(r, rows, pool);
    if (!deficient_) return;
    spare(&numbers_(2, 0), &numbers_(4, 0), skip_.data);
    Invert(r, pool);
    // A zero column's power of two is huge, and could overflow before its scale of zero applies.
    for (int64_t j = 0; j < k; ++j) numbers_(0, j) = skip_(0, j) ? 0 : numbers_(0, j);
  }

  bool deficient() const { return deficient_; }
  View<const E> unit_inverse() const { return *u_; }
  void ForgetUnitInverse() { u_.reset(); }

  // Writes or adds entries `begin` to `end` of a row, each times its column's scale.
  template <bool kAdd = false>
  JAXHEAP_INLINE void ScaleRow(const E* from, E* to, int64_t begin, int64_t end) const {
    AlongRow(begin, end, [&](int64_t j, auto load, auto store) JAXHEAP_LAMBDA {
      // Two steps stay in range where their product might not.
      auto x = Times(Times(load(from + j), load(&numbers_(0, j))), load(&numbers_(1, j)));
      store(kAdd ? Plus(load(to + j), x) : x, to + j);
    });
  }

 private:
  // Calls body(j, load, store) over part of a row: by packets, and then by single entries.
  template <class Body>
  static JAXHEAP_INLINE void AlongRow(int64_t begin, int64_t end, const Body& body) {
    int64_t j = begin;
    for (; j + kLanes<T> <= end; j += kLanes<T>) {
      body(
          j, [](auto* from) JAXHEAP_LAMBDA { return LoadPacket(from); },
          [](auto packet, auto* to) JAXHEAP_LAMBDA { StorePacket(packet, to); });
    }
    for (; j < end; ++j) {
      body(
          j, [](auto* from) JAXHEAP_LAMBDA { return *from; },
          [](auto entry, auto* to) JAXHEAP_LAMBDA { *to = entry; });
    }
  }

  // Folds each column of a triangle, times its power of two if asked, into row 2 of numbers_.
  template <class Fold>
  void Reduce(View<const E> triangle, bool scaled, const Fold& fold) const {
    T* sums = &numbers_(2, 0);
    for (int64_t j = 0; j < k_; ++j) sums[j] = 0;
    for (int64_t i = 0; i < k_; ++i) {
      // Starting at a whole packet, among the zeros, keeps each sum in the same lane.
      AlongRow(i - i % kLanes<T>, k_, [&](int64_t j, auto load, auto store) JAXHEAP_LAMBDA {
        auto x = load(&triangle(i, j));
        store(fold(load(sums + j), scaled ? Times(x, load(&numbers_(0, j))) : x), sums + j);
      });
    }
  }

  JAXHEAP_NOINLINE void Test(View<const E> r, int64_t rows, const Pool& pool) {
    const RankLimits<T> limits(rows);
    T *powers = &numbers_(0, 0), *sums = &numbers_(2, 0), *lengths = &numbers_(3, 0);
    auto add_abs2 = [](auto sum, auto x) JAXHEAP_LAMBDA { return sum + Abs2(x); };
    Reduce(r, false, [](auto most, auto x) JAXHEAP_LAMBDA { return Max(most, Magnitude(x)); });
    for (int64_t j = 0; j < k_; ++j) powers[j] = ScaleOf(sums[j]).inverse;
    Reduce(r, true, add_abs2);
    for (int64_t j = 0; j < k_; ++j) {
      skip_(0, j) = Abs2(Times(r(j, j), powers[j])) <= limits.diagonal * sums[j];
      lengths[j] = Sqrt(sums[j]);
    }
    Invert(r, pool);
    Reduce(*u_, false, add_abs2);
    for (int64_t j = 0; j < k_; ++j) deficient_ |= skip_(0, j) |= !(sums[j] < limits.inverse);
  }

  JAXHEAP_NOINLINE void Invert(View<const E> r, const Pool& pool) const {
    const View<E> u = *u_;
    for (int64_t j = 0; j < k_; ++j) numbers_(1, j) = skip_(0, j) ? 0 : 1 / numbers_(3, j);
    for (int64_t i = 0; i < k_; ++i) {
      ScaleRow(&r(i, 0), &u(i, 0), i - i % kLanes<T>, k_);
      std::memset(&u(i, 0), 0, i * sizeof(E));
      if (numbers_(1, i) == 0) u(i, i) = One<E>();
    }
    Trtri<E>(u, k_, pool);
  }

  const int64_t k_;
  std::optional<Array<E>> u_;
  const Array<T>
      numbers_;  // for each column: a power of two, the rest of its scale, a sum, a length
  const Array<bool> skip_;
  bool deficient_ = false;
};

}  // namespace jaxheap::JAXHEAP_ISA
