// Generating the fast Givens rotations of one stage, down its generator. fast_stages.h has the
// formulas.
#pragma once

#include "givens/compensated.h"
#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// A fast Givens rotation: (x, y) becomes (x + gather·y, y − spread·x).
template <class N>
struct Step {
  N gather, spread;

  template <class Packet>
  JAXHEAP_INLINE Step<Packet> Spread() const {
    return {Broadcast<Packet>(gather), Broadcast<Packet>(spread)};
  }
  // That, or its adjoint. A compensated sum passes its low part as x, and all of itself as `whole`.
  template <bool kAdjoint = false>
  JAXHEAP_INLINE void Apply(N& x, N whole, N& y) const {
    N entry = y;
    y = MulAdd<!kAdjoint, kAdjoint>(kAdjoint ? gather : spread, whole, entry);
    x = MulAdd<kAdjoint, kAdjoint>(kAdjoint ? spread : gather, entry, x);
  }
  // The same with a gain on y, as in a plain rotation.
  template <bool kAdjoint>
  JAXHEAP_INLINE void Apply(N& x, N whole, N& y, RealOf<N> gain) const {
    N entry = y;
    y = MulAdd<!kAdjoint, kAdjoint>(kAdjoint ? gather : spread, whole, Times(entry, gain));
    x = MulAdd<kAdjoint, kAdjoint>(kAdjoint ? spread : gather, entry, x);
  }
};

// A column of a matrix of packets, whose entries are of type N.
template <class N>
struct Column {
  const PacketOf<N>* packets;
  int64_t stride, index;

  JAXHEAP_INLINE N operator()(int64_t row) const {
    return GetEntry<N>(packets + row * stride, index);
  }
};

// 1 / √x, refined by a Newton step. It scales both a row of R and a column of Q, so its error
// counts twice in their product.
template <class R>
JAXHEAP_INLINE R InverseRoot(R x) {
  const R rough = 1 / Sqrt(x), square = rough * rough, excess = Fma<true>(rough, rough, square);
  const R gap = Fma(x, excess, Fma<true>(x, square, Splat<R>(1)));
  return Fma(rough * Splat<R>(0.5), gap, rough);
}

template <class N>
class FastGivens {
 public:
  using R = RealOf<N>;

  FastGivens() = default;
  JAXHEAP_INLINE FastGivens(N pivot, R weight)
      : open_(Times(Conj(pivot), weight)),
        pivot_norm2_(weight * Abs2(pivot)),
        high_(),
        low_(pivot_norm2_),
        norm2_(low_),
        inverse_(1 / norm2_),
        lightest_(Splat<R>(1)) {}

  // The step for the next entry y, whose row's weight becomes `next`.
  template <bool kCompensated = false>
  JAXHEAP_INLINE Step<N> Next(N y, R weight, R& next) {
    Step<N> step = StepFor(y, weight, inverse_);
    const R before = norm2_, share = weight * Abs2(y);
    Add<kCompensated>(share);
    inverse_ = 1 / norm2_;
    lightest_ = Min(lightest_, next = Lighter(weight, share, before, inverse_));
    return step;
  }

  // In a compensated stage, call this where a run starts.
  JAXHEAP_INLINE void EndRun(Mask<R> compensated) { Carry(compensated, high_, low_); }

  // Next, on each row from `top` to the last.
  template <bool kCompensated>
  JAXHEAP_INLINE void Down(Column<N> column, int64_t top, int64_t rows, Mask<R> compensated,
                           const R* weights, R* next_weights, Step<N>* steps) {
    int64_t vector_rows = 0;
    if constexpr (kIsScalar<R>) vector_rows = (rows - top) / kLanes<R> * kLanes<R>;
    for (; top < rows - vector_rows; ++top) {
      if (kCompensated && StartsRun(rows, top)) EndRun(compensated);
      *steps++ = Next<kCompensated>(column(top), weights[top], next_weights[top]);
    }
    if constexpr (kIsScalar<R>) {
      for (; top < rows; top += kPiece, steps += kPiece) {
        Piece<kCompensated>(column, top, rows, weights + top, next_weights + top, steps);
      }
    }
  }

  JAXHEAP_INLINE N open() const { return open_; }
  JAXHEAP_INLINE R Norm() const { return Sqrt(norm2_); }
  JAXHEAP_INLINE R InverseNorm() const { return InverseRoot(norm2_); }
  // The lanes whose steps must not be used.
  JAXHEAP_INLINE Mask<R> Unsafe() const {
    const Mask<R> tiny_pivot = pivot_norm2_ < PowerOfTwo<R, -kLargestExponent<R> / 2>();
    return tiny_pivot | TinyWeight(lightest_);
  }

  // The parts of Next, for callers that hold the sum themselves.
  template <class Y, class W>
  static JAXHEAP_INLINE Step<Y> StepFor(Y y, W weight, W inverse_before) {
    return {Times(Conj(y), weight), Times(y, inverse_before)};
  }

  template <class W>
  static JAXHEAP_INLINE W Lighter(W weight, W share, W before, W inverse) {
    // Subtracting a small loss rounds once; the product would round three times.
    return share < before ? Fma<true>(weight * share, inverse, weight) : weight * before * inverse;
  }

  template <class W>
  static JAXHEAP_INLINE Mask<W> TinyWeight(W weight) {
    return weight < PowerOfTwo<W, -kLargestExponent<W> / 3>();
  }
  // So tiny that underflow may have taken its digits.
  template <class W>
  static JAXHEAP_INLINE Mask<W> LostWeight(W weight) {
    return weight < PowerOfTwo<W, 2 - kLargestExponent<W>>();
  }

 private:
  static constexpr int64_t kPiece = 256;

  template <bool kCompensated>
  JAXHEAP_INLINE void Add(R share) {
    norm2_ = kCompensated ? high_ + (low_ += share) : norm2_ + share;
  }

  // The last lane of one vector, and then all but the last of another.
  struct Previous {
    static constexpr int From(int lane) { return lane + kLanes<ScalarOf<R>> - 1; }
  };

  // Next, bit for bit, on a whole number of vectors of one matrix's rows. Only the sum of the
  // squares has to go row by row.
  template <bool kCompensated>
  JAXHEAP_INLINE void Piece(Column<N> column, int64_t top, int64_t rows, const R* weights,
                            R* next_weights, Step<N>* steps) {
    using V = Vector<R>;
    const int64_t count = Min(kPiece, rows - top);
    N entries[kPiece];
    R afters[kPiece];
    V after = Splat<V>(norm2_), inverse = Splat<V>(inverse_), lightest = Splat<V>(1);
    for (int64_t j = 0; j < count; j += 2) {
      if (kCompensated && StartsRun(rows, top + j)) EndRun(true);
      JAXHEAP_UNROLL
      for (int i = 0; i < 2; ++i) {
        N y = entries[j + i] = column(top + j + i);
        Add<kCompensated>(weights[j + i] * Abs2(y));
        afters[j + i] = norm2_;
      }
    }
    for (int64_t j = 0; j < count; j += kLanes<R>) {
      PacketOf<N> y = LoadPacket(entries + j);
      const V weight = LoadVector(weights + j), earlier = inverse;
      const V before = Shuffle<Previous>(after, LoadVector(afters + j));
      after = LoadVector(afters + j);
      inverse = 1 / after;
      const V lighter = Lighter(weight, weight * Abs2(y), before, inverse);
      StoreVector(lighter, next_weights + j);
      lightest = Min(lightest, lighter);
      Step<PacketOf<N>> step = StepFor(y, weight, Shuffle<Previous>(earlier, inverse));
      StorePairs(step.gather, step.spread, reinterpret_cast<N*>(steps + j));
    }
    inverse_ = inverse[kLanes<R> - 1];
    if (Any(TinyWeight(lightest))) lightest_ = 0;
  }

  N open_;
  R pivot_norm2_;
  R high_, low_, norm2_, inverse_, lightest_;
};

}  // namespace jaxheap::JAXHEAP_ISA
