// Stages of Givens rotations in phase-factored form, which serves every kind and path.
//
// Write the generator as x_j = u_j·|x_j|. Take each phase u_j off its row, and the real rotations
// that heap |x| do the rest, up to a phase on each row of the result. With s = sign(Re x), the step
// (i, j) leaves on row j, and the whole stage on the heap,
//
//     G:  u_j                                                          u_0
//     M:  u_j if j is a leaf, else 1                                   1
//     T:  (s_i·u_i if i is a leaf, else 1)·(u_j if j is, else s_j)     s_0
//
// Those phases are only deferred: the next stage would take them off again. So a row is stored as
// w, with z = deferred·w, and the kinds differ in nothing but this bookkeeping.
//
// N is an element, for one matrix, or a packet, for one matrix per lane.
#pragma once

#include "givens/compensated.h"
#include "givens/rotation.h"
#include "givens/route.h"
#include "layout/packing.h"
#include "layout/scaling.h"

namespace jaxheap::JAXHEAP_ISA {

// An array of numbers that can also be taken a packet at a time. The last packet may pass its end.
template <class N>
struct SplitArray {
  JAXHEAP_LAYOUT_TYPES(N);
  R *re, *im;

  static SplitArray Take(Arena& arena, int64_t count) {
    count += kColumnsPerPacket<N>;
    return {arena.Take<R>(count), kIsComplex<N> ? arena.Take<R>(count) : nullptr};
  }
  JAXHEAP_INLINE SplitArray From(int64_t j) const { return {re + j, kIsComplex<N> ? im + j : im}; }
  JAXHEAP_INLINE N operator[](int64_t j) const {
    if constexpr (kIsComplex<N>) {
      return {re[j], im[j]};
    } else {
      return re[j];
    }
  }
  JAXHEAP_INLINE void Set(int64_t j, N x) const {
    re[j] = Re(x);
    if constexpr (kIsComplex<N>) im[j] = x.im;
  }
  JAXHEAP_INLINE PacketOf<N> Load(int64_t j) const {
    auto load = [j](R* part) JAXHEAP_LAMBDA { return LoadVector(reinterpret_cast<T*>(part + j)); };
    if constexpr (kIsComplex<N>) {
      return {load(re), load(im)};
    } else {
      return load(re);
    }
  }
  JAXHEAP_INLINE void Store(int64_t j, PacketOf<N> x) const {
    StoreVector(Re(x), reinterpret_cast<T*>(re + j));
    if constexpr (kIsComplex<N>) StoreVector(x.im, reinterpret_cast<T*>(im + j));
  }
};

// Multiplies row j by phase[j], and then takes the steps [[cosine, sine], [−sine, cosine]].
template <class N>
struct PhaseFactoredStage {
  Route route;
  SplitArray<N> phase;
  SplitArray<RealOf<N>> cosine, sine;
  SplitArray<RealOf<N>> norm;  // of the heap after each step; only for derivatives
};

// A product of phases, which would otherwise drift off the unit circle as they pile up.
template <class N>
JAXHEAP_INLINE N PhaseProduct(N a, N b) {
  N product = Mul(a, b);
  if constexpr (!kIsComplex<N>) return product;
  return Times(product, Splat<RealOf<N>>(1.5) - Splat<RealOf<N>>(0.5) * Abs2(product));
}

// From the phases that a stage of kind G leaves on its rows to those of `kind`.
template <class N>
JAXHEAP_NOINLINE void LeavePhases(const Route& route, char kind, SplitArray<N> deferred) {
  if (kind == 'G') return;
  const bool signs = kind == 'T';
  auto heap = [&](int64_t j)
                  JAXHEAP_LAMBDA { return signs ? FromReal<N>(Sign(deferred[j])) : One<N>(); };
  route.ForEachStep(false, [&](int64_t i, int64_t j, bool i_leaf, bool j_leaf) JAXHEAP_LAMBDA {
    if (!j_leaf) deferred.Set(j, heap(j));
    if (signs && i_leaf) deferred.Set(j, Mul(deferred[j], Times(deferred[i], Sign(deferred[i]))));
  });
  deferred.Set(0, heap(0));
}

// A pivot on the tree path depends on 2^d rows of the stage that is d before its own, and no
// others.
inline int64_t RowsBehindPivot(int64_t d) { return int64_t{1} << Min<int64_t>(d, 62); }

// The first `count` stages on `rows` rows. Stage k counts its rows from row k. With `pivots_only`,
// they leave out the rows that no pivot on the tree path depends on.
template <class N>
class PhaseFactoredStages {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  const Path path;
  const int64_t rows, count;

  PhaseFactoredStages(Arena& arena, Path path, int64_t rows, int64_t count, bool with_norms,
                      bool pivots_only = false)
      : path(path),
        rows(rows),
        count(count),
        with_norms_(with_norms),
        pivots_only_(pivots_only),
        phases_(SplitArray<N>::Take(arena, Offset(count))),
        deferred_(SplitArray<N>::Take(arena, rows)),
        cosines_(SplitArray<R>::Take(arena, Offset(count))),
        sines_(SplitArray<R>::Take(arena, Offset(count))),
        norms_(SplitArray<R>::Take(arena, with_norms ? Offset(count) : 0)),
        sizes_(SplitArray<R>::Take(arena, rows)),
        lengths_(SplitArray<R>::Take(arena, rows)) {}

  // The number of rows in all the stages before k.
  JAXHEAP_INLINE int64_t Offset(int64_t k) const { return k * rows - (k * (k - 1) >> 1); }
  JAXHEAP_INLINE PhaseFactoredStage<N> operator[](int64_t k) const { return Above(rows, k); }
  // Stage k without the rows from `bottom` on. The weak path can stop anywhere.
  JAXHEAP_INLINE PhaseFactoredStage<N> Above(int64_t bottom, int64_t k) const {
    const int64_t at = Offset(k);
    const int64_t own = pivots_only_ ? Min(bottom - k, RowsBehindPivot(count - 1 - k)) : bottom - k;
    return {Route(path, own), phases_.From(at), cosines_.From(at), sines_.From(at),
            norms_.From(with_norms_ ? at : 0)};
  }
  // What a stored row must be multiplied by, after the stages generated so far.
  JAXHEAP_INLINE N Deferred(int64_t row) const { return deferred_[row]; }

  void Reset() const {
    for (int64_t j = 0; j < rows + kColumnsPerPacket<N>; ++j) deferred_.Set(j, One<N>());
  }

  // Builds stage k from column(j), the generator as stored. Returns its norm.
  template <class Column>
  JAXHEAP_INLINE R Generate(int64_t k, char kind, const Column& column) const {
    const PhaseFactoredStage<N> stage = (*this)[k];
    R largest = R();
    for (int64_t j = 0; j < stage.route.rows; ++j) {
      N entry = column(j);
      stage.phase.Set(j, entry);
      largest = Max(largest, Magnitude(entry));
    }
    return Build(k, kind, ScaleOf<kHeadroom<R>>(largest));
  }

 private:
  // Only sums go row by row. Roots and quotients are taken a packet at a time in either layout.
  JAXHEAP_NOINLINE R Build(int64_t k, char kind, const Scale<R> scale) const {
    const PhaseFactoredStage<N> stage = (*this)[k];
    const SplitArray<N> deferred = deferred_.From(k);
    const SplitArray<R> sizes = sizes_, lengths = lengths_;
    const int64_t n = stage.route.rows;
    const R one = Splat<R>(1);
    for (int64_t j = n; j % kColumnsPerPacket<N>; ++j) stage.phase.Set(j, N());
    for (int64_t j = 0; j < n; j += kColumnsPerPacket<N>) {
      Packet u, deferral = deferred.Load(j);
      const V size = SplitPhase(stage.phase.Load(j), Splat<V>(scale.inverse), u);
      // A zero has no phase to take off, so there the deferred one must really be applied.
      stage.phase.Store(j, Select(size == V(), deferral, Conj(u)));
      deferred.Store(j, Select(size == V(), One<Packet>(), PhaseProduct(deferral, u)));
      sizes.Store(j, size);
      stage.cosine.Store(j, size * size);
      stage.sine.Store(j, V());
      lengths.Store(j, Splat<V>(1));
    }
    SumSquares(stage.route, stage.cosine.re, lengths.re);
    for (int64_t j = 0; j < n; j += kColumnsPerPacket<N>) lengths.Store(j, Sqrt(lengths.Load(j)));

    const bool with_norms = with_norms_;
    stage.route.ForEachStep(false, [&](int64_t i, int64_t j, bool, bool) JAXHEAP_LAMBDA {
      R p = sizes[i], q = sizes[j], norm = lengths[j];
      const Mask<R> tiny = norm < PowerOfTwo<R, kFractionBits<R> - kLargestExponent<R> / 2>();
      if (__builtin_expect(Any(tiny), false)) {
        Rotation<R> rotation;
        R length;
        GenerateRescaled(p, q, tiny, rotation, length);
        lengths.Set(j, tiny ? one : norm);
        p = tiny ? rotation.cosine : p, q = tiny ? rotation.sine : q, norm = tiny ? length : norm;
      }
      stage.cosine.Set(j, p), stage.sine.Set(j, q), sizes.Set(i, norm);
      if (with_norms) stage.norm.Set(j, norm * scale.unit);
    });
    for (int64_t j = 0; j < n; j += kColumnsPerPacket<N>) {
      stage.cosine.Store(j, stage.cosine.Load(j) / lengths.Load(j));
      stage.sine.Store(j, stage.sine.Load(j) / lengths.Load(j));
    }
    LeavePhases(stage.route, kind, deferred);
    if (with_norms) stage.norm.Set(0, sizes[0] * scale.unit);
    return sizes[0] * scale.unit;
  }

  // |x|·factor, and in u the phase of x unless x is zero.
  static JAXHEAP_INLINE V SplitPhase(Packet x, V factor, Packet& u) {
    if constexpr (kIsComplex<N>) {
      const Scale<V> scale = ScaleOf(Magnitude(x));
      x = Times(x, scale.inverse);
      const V length = Sqrt(Abs2(x));
      u = Over(x, length);
      return length * (scale.unit * factor);
    } else {
      u = Sign(x);
      return Abs(x) * factor;
    }
  }

  // From the squared sizes of the rows, which it may overwrite, those of the heap after each step.
  static JAXHEAP_INLINE void SumSquares(const Route& route, R* norms2, R* sums) {
    if (route.path == Path::kTree) {
      return route.ForEachStep(false, [&](int64_t i, int64_t j, bool, bool)
                                          JAXHEAP_LAMBDA { sums[j] = norms2[i] += norms2[j]; });
    }
    const bool weak = route.path == Path::kWeak;
    R high = norms2[route.Lone()], low = R();
    for (int64_t t = 1; t < route.rows; ++t) {
      const int64_t j = weak ? t : route.rows - t;
      low += norms2[j - !weak];
      sums[j] = high + low;
      if (t % kChainRun == 0) Carry</*kFast=*/true>(high, low);
    }
  }

  const bool with_norms_, pivots_only_;
  const SplitArray<N> phases_, deferred_;
  const SplitArray<R> cosines_, sines_, norms_, sizes_, lengths_;
};

}  // namespace jaxheap::JAXHEAP_ISA
