// The walk down one generator, which gives the steps of its stage. stages.h has the formulas.
#pragma once

#include "simd/packing.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
struct Step {
  N gather, spread;
};

template <class N>
class Walk {
 public:
  using R = RealOf<N>;

  Walk() = default;
  JAXHEAP_INLINE Walk(N pivot, R weight)
      : open_(Times(Conj(pivot), weight)),
        pivot_energy_(weight * Energy(pivot)),
        energy_(pivot_energy_),
        inverse_(1 / energy_),
        lightest_(Splat<R>(1)) {}

  // The step for the next entry y, whose row's weight becomes `next`.
  JAXHEAP_INLINE Step<N> Next(N y, R weight, R& next) {
    Step<N> step = StepFor(y, weight, inverse_);
    const R before = energy_, share = weight * Energy(y);
    energy_ += share;
    inverse_ = 1 / energy_;
    lightest_ = Min(lightest_, next = Lighter(weight, share, before, inverse_));
    return step;
  }

  // Next, on column(j) for each row j from `top` to `bottom`.
  template <class Column>
  JAXHEAP_INLINE void Down(const Column& column, int64_t top, int64_t bottom, const R* weights,
                           R* next_weights, Step<N>* steps) {
    if constexpr (kIsScalar<R>) {
      while (bottom - top >= 2 * kLanes<R>) {
        const int64_t count = Min(kRun, (bottom - top) / kLanes<R> * kLanes<R>);
        Run(column, top, count, weights + top, next_weights + top, steps);
        top += count;
        steps += count;
      }
    }
    for (int64_t j = top; j < bottom; ++j) *steps++ = Next(column(j), weights[j], next_weights[j]);
  }

  JAXHEAP_INLINE N open() const { return open_; }
  JAXHEAP_INLINE R Norm() const { return Sqrt(energy_); }
  // The lanes whose steps must not be used.
  JAXHEAP_INLINE Mask<R> Unsafe() const {
    const Mask<R> tiny_pivot = pivot_energy_ < PowerOfTwo<R, -kLargestExponent<R> / 2>();
    return tiny_pivot | TinyWeight(lightest_);
  }

 private:
  static constexpr int64_t kRun = 256;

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

  // The last lane of one vector, and then all but the last of another.
  struct Previous {
    static constexpr int From(int lane) { return lane + kLanes<ScalarOf<R>> - 1; }
  };

  // Next, bit for bit, on a whole number of vectors of one matrix's rows. Only the sum of the
  // energies has to go row by row.
  template <class Column>
  JAXHEAP_INLINE void Run(const Column& column, int64_t top, int64_t count, const R* weights,
                          R* next_weights, Step<N>* steps) {
    using V = Vector<R>;
    N entries[kRun];
    R befores[kRun];
    for (int64_t j = 0; j < count; j += 2) {
      JAXHEAP_UNROLL
      for (int i = 0; i < 2; ++i) {
        N y = entries[j + i] = column(top + j + i);
        befores[j + i] = energy_;
        energy_ += weights[j + i] * Energy(y);
      }
    }
    V inverse = Splat<V>(inverse_), lightest = Splat<V>(1);
    for (int64_t j = 0; j < count; j += kLanes<R>) {
      CellOf<N> y = LoadCell(entries + j);
      const V weight = LoadVector(weights + j), before = LoadVector(befores + j);
      const V share = weight * Energy(y), earlier = inverse;
      inverse = 1 / (before + share);
      const V lighter = Lighter(weight, share, before, inverse);
      StoreVector(lighter, next_weights + j);
      lightest = Min(lightest, lighter);
      Step<CellOf<N>> step = StepFor(y, weight, Shuffle<Previous>(earlier, inverse));
      StorePairs(step.gather, step.spread, reinterpret_cast<N*>(steps + j));
    }
    inverse_ = inverse[kLanes<R> - 1];
    if (Any(TinyWeight(lightest))) lightest_ = 0;
  }

  N open_;
  R pivot_energy_;
  R energy_, inverse_, lightest_;
};

}  // namespace jaxheap::JAXHEAP_ISA
