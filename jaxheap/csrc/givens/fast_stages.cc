

#include "givens/fast_stages.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
JAXHEAP_INLINE Mask<RealOf<N>> Stages<N>::CompensatedLanes(int64_t k, Column<N> column) {
  if (!MayBeCompensated(k)) return Mask<R>();
  if (AlwaysCompensated(rows_, count_, k)) return AllLanes<Mask<R>>(true);
  return ManyRows<R>(k, rows_, [&](int64_t j) JAXHEAP_LAMBDA {
    return (weights_[j] == Splat<R>(1)) & (Magnitude(column(j)) != R());
  });
}

template <class N>
N Stages<N>::Generate(int64_t k, char kind, Column<N> column) {
  assert(k < count_ && steps_ && (kind == 'T' || kind == 'M' || kind == 'G'));
  Stage<N>& stage = stages_[k];
  stage.compensated = Any(stage.compensated_lanes = CompensatedLanes(k, column));
  const Mask<R> compensated = NormLanes(k);
  N pivot = column(k);
  FastGivens<N> givens(pivot, weights_[k]);
  if (Any(compensated)) {
    givens.template Down<true>(column, k + 1, rows_, compensated, weights_, spare_weights_,
                               steps(k, k + 1));
  } else {
    givens.template Down<false>(column, k + 1, rows_, compensated, weights_, spare_weights_,
                                steps(k, k + 1));
  }

  R norm = givens.Norm();
  stage.open = givens.open();
  stage.close = FromReal<N>(givens.InverseNorm());
  stage.rescales = Any(givens.Unsafe());
  if (__builtin_expect(stage.rescales, false))
    norm = GenerateRescaling(k, column, givens.Unsafe(), norm);
  std::swap(weights_, spare_weights_);
  CompensateAdjoint(k);

  N phase = KindPhase(kind, pivot, deferred_);
  stage.close = Times(phase, Re(stage.close));
  return Times(phase, norm);
}

// Makes stage k rescale in the unsafe lanes, and returns the generator's norm. S and E are counted
// in the unit of the largest entry so far. While that is zero, S is the pivot's row itself.
template <class N>
JAXHEAP_NOINLINE RealOf<N> Stages<N>::GenerateRescaling(int64_t k, Column<N> column, Mask<R> unsafe,
                                                        R safe_norm) {
  const R zero = R(), one = Splat<R>(1);
  Stage<N>& stage = stages_[k];
  N pivot = Times(column(k), RowScale(k));
  R largest = Magnitude(pivot);
  Scale<R> scale = ScaleOf(largest);
  pivot = Times(pivot, scale.inverse);
  // A zero pivot has no phase to cancel, so there the deferred one must really be applied.
  N open = Times(Select(largest == zero, deferred_, Conj(pivot)), RowScale(k));
  R high = zero, low = Abs2(pivot), norm = Sqrt(low);
  for (int64_t j = k + 1; j < rows_; ++j) {
    if (StartsRun(rows_, j)) Carry(NormLanes(k), high, low);
    const R row_scale = RowScale(j), before = norm, unit = scale.unit;
    N x = Times(column(j), row_scale);
    scale = ScaleOf(largest = Max(largest, Magnitude(x)));
    x = Times(x, scale.inverse);
    const R shrink = unit * scale.inverse;
    high = high * shrink * shrink;
    low = low * shrink * shrink + Abs2(x);
    norm = Sqrt(high + low);
    const Mask<R> empty = norm == zero, first = before == zero;
    const R divisor = empty ? one : first ? norm : norm * before;
    const R cosine = empty ? one : before * shrink / (empty ? one : norm);

    Step<N>& step = steps_[Offset(k, j)];
    step = {Select(unsafe, Times(Conj(x), row_scale), step.gather),
            Select(unsafe, Over(x, divisor), step.spread)};
    gains_[Offset(k, j)] = {unsafe ? (first ? cosine : shrink) : one,
                            unsafe ? cosine * row_scale : one};
    spare_weights_[j] = unsafe ? one : spare_weights_[j];
  }
  fresh_ = true;
  rescaled_ |= unsafe;
  stage.open = Select(unsafe, open, stage.open);
  stage.close = Select(unsafe, FromReal<N>(norm == zero ? one : 1 / norm), stage.close);
  return unsafe ? norm * scale.unit : safe_norm;
}

#define JAXHEAP_INSTANTIATE(N) template N Stages<N>::Generate(int64_t, char, Column<N>);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
JAXHEAP_FOR_PACKETS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
