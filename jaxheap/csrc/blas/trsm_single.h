// trsm: R⁻¹B or R⁻ᴴB for one larger triangle, which is read where it lies, and only on its own side
// of the diagonal. As R⁻ᴴB = conj(R⁻ᵀ conj(B)), R is never conjugated. The rows of the solution are
// kept negated, so that every product is added.
#pragma once

#include "blas/gemm.h"
#include "blas/problem.h"

namespace jaxheap::JAXHEAP_ISA {

// A few columns of a tiny triangle need no set-up: plain substitution, in the result.
template <class E>
void TinyTrsm(const SolveTriangularProblem<E>& p, int64_t index) {
  const int64_t k = p.k, step = p.adjoint != p.lower ? 1 : -1, first = step > 0 ? 0 : k - 1;
  const View<const E> r = MatrixIn(p.r, index, k, k), a = p.adjoint ? r.Transposed() : r;
  const View<const E> b = MatrixIn(p.b, index, k, p.columns);
  const View<E> x = MatrixIn(p.result, index, k, p.columns);
  auto entry = [&](int64_t i, int64_t j)
                   JAXHEAP_LAMBDA { return p.adjoint != p.conjugate ? Conj(a(i, j)) : a(i, j); };
  for (int64_t i = first; 0 <= i && i < k; i += step) {
    const auto reciprocal = Reciprocal<E>::Of(p.unit ? One<E>() : entry(i, i));
    for (int64_t j = 0; j < p.columns; ++j) {
      E sum = b(i, j);
      for (int64_t l = first; l != i; l += step) sum = MulAdd<true>(entry(i, l), x(l, j), sum);
      x(i, j) = Times(Mul(sum, reciprocal.value), reciprocal.scale);
    }
  }
}

template <class E>
class SingleTrsm {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;

  // The rows of r lie `pitch` apart.
  SingleTrsm(const E* r, int64_t pitch, int64_t k, bool adjoint, bool lower = false,
             bool unit = false, bool conjugate = false)
      : r_(r, pitch, 1),
        k_(k),
        adjoint_(adjoint),
        conjugated_(adjoint != conjugate),
        lower_(lower),
        downwards_(adjoint != lower),
        reciprocals_(1, k) {
    for (int64_t i = 0; i < k; ++i) {
      reciprocals_(0, i) = Reciprocal<E>::Of(Negative(unit ? One<E>() : r_(i, i)));
    }
  }

  // b and x are dense, and may be the same.
  void Run(const E* b, E* x, int64_t columns, const Pool& pool) const {
    const Pool threads = WorthWaking(pool, TrsmCost<E>(k_, columns).matrix);
    if (2 * columns <= kLanes<T>) {
      return ParallelFor(threads, columns, k_ * sizeof(E), [&](int64_t j, char* scratch) {
        E* y = reinterpret_cast<E*>(scratch);
        for (int64_t i = 0; i < k_; ++i) y[i] = Facing(b[i * columns + j]);
        SolveColumn(y);
        for (int64_t i = 0; i < k_; ++i) x[i * columns + j] = Negative(Facing(y[i]));
      });
    }
    const size_t panel_bytes = k_ * kTileColumns<Packet> * sizeof(Packet);
    ParallelFor(threads, CeilDiv(columns, kGemmColumns<E>), panel_bytes,
                [&](int64_t panel, char* scratch) {
                  const int64_t first = panel * kGemmColumns<E>;
                  const int64_t count = Min(kGemmColumns<E>, columns - first);
                  const int64_t width = CeilDiv(count, kLanes<T>);
                  const Matrix<Packet> y{reinterpret_cast<Packet*>(scratch), k_, width, width};
                  LoadColumns(b + first, columns, count, y);
                  if (conjugated_) Conjugate(y);
                  SolvePanel(y, 0, k_);
                  y.Update([this](Packet packet) { return Negative(Facing(packet)); });
                  StoreColumns(y, count, x + first, columns);
                });
  }

 private:
  static constexpr int64_t kBand = 16;  // a whole number of vectors

  template <class N>
  JAXHEAP_INLINE N Facing(N x) const {
    return conjugated_ ? Conj(x) : x;
  }

  // Solves rows `top` to `bottom` of y, which lack only each other's terms.
  template <class N>
  JAXHEAP_INLINE void SolveBlock(Matrix<N> y, int64_t top, int64_t bottom) const {
    const View<const E> a = adjoint_ ? r_.Transposed() : r_;
    const int64_t step = downwards_ ? 1 : -1;
    const int64_t first = downwards_ ? top : bottom - 1, end = downwards_ ? bottom : top - 1;
    for (int64_t i = first; i != end; i += step) {
      const Reciprocal<E>& reciprocal = reciprocals_(0, i);
      for (int64_t c = 0; c < y.width; ++c) {
        N sum = y[i][c];
        for (int64_t l = first; l != i; l += step)
          sum = MulAdd(Broadcast<N>(a(i, l)), y[l][c], sum);
        y[i][c] =
            Times(Mul(sum, Broadcast<N>(reciprocal.value)), Splat<RealOf<N>>(reciprocal.scale));
      }
    }
  }

  // One column, with vectors along the rows of R. The bands are counted from the shortest row, so
  // that whole vectors lie beside each.
  JAXHEAP_NOINLINE void SolveColumn(E* y) const {
    const int64_t bands = CeilDiv(k_, kBand);
    for (int64_t band = 0; band < bands; ++band) {
      const int64_t beside = kBand * (adjoint_ ? bands - 1 - band : band);
      const int64_t rows = Min(kBand, k_ - beside);
      const int64_t top = lower_ ? beside : k_ - beside - rows, bottom = top + rows;
      const int64_t left = lower_ ? 0 : bottom;
      if (adjoint_) SolveBlock<E>({y, k_, 1, 1}, top, bottom);
      if (beside > 0) {
        int64_t i = top;
        for (; i + 4 <= bottom; i += 4) PassRows<4>(y, i, left, left + beside);
        for (; i < bottom; ++i) PassRows<1>(y, i, left, left + beside);
      }
      if (!adjoint_) SolveBlock<E>({y, k_, 1, 1}, top, bottom);
    }
  }

  // Adds the terms that kCount rows of R, from row i on, give to y in these columns.
  template <int kCount>
  JAXHEAP_INLINE void PassRows(E* y, int64_t i, int64_t left, int64_t right) const {
    const View<const E> rows = r_.From(i, 0);
    Packet packets[kCount];
    JAXHEAP_UNROLL
    for (int t = 0; t < kCount; ++t) packets[t] = adjoint_ ? Broadcast<Packet>(y[i + t]) : Packet();
    if (adjoint_) {
      for (int64_t j = left; j < right; j += kLanes<T>) {
        Packet sum = LoadPacket(y + j);
        JAXHEAP_UNROLL
        for (int t = 0; t < kCount; ++t) sum = MulAdd(packets[t], LoadPacket(&rows(t, 0) + j), sum);
        StorePacket(sum, y + j);
      }
      return;
    }
    for (int64_t j = left; j < right; j += kLanes<T>) {
      Packet solved = LoadPacket(y + j);
      JAXHEAP_UNROLL
      for (int t = 0; t < kCount; ++t)
        packets[t] = MulAdd(LoadPacket(&rows(t, 0) + j), solved, packets[t]);
    }
    JAXHEAP_UNROLL
    for (int t = 0; t < kCount; ++t) y[i + t] = Plus(y[i + t], SumOfLanes(packets[t]));
  }

  // Halves the rows, so that nearly all the work is in products.
  JAXHEAP_NOINLINE void SolvePanel(const Matrix<Packet>& y, int64_t top, int64_t bottom) const {
    if (bottom - top <= 6) return SolveBlock(y, top, bottom);
    const int64_t middle = top + CeilDiv(bottom - top, 12) * 6;
    const int64_t begin = downwards_ ? top : middle, end = downwards_ ? middle : bottom;
    const int64_t other = downwards_ ? middle : top, other_end = downwards_ ? bottom : middle;
    SolvePanel(y, begin, end);
    for (int64_t l = begin; l < end; l += kGemmDepth) {
      const int64_t rows = other_end - other, depth = Min(kGemmDepth, end - l);
      const View<const E> a = adjoint_ ? r_.From(l, other).Transposed() : r_.From(other, l);
      GemmPanel<Packet>(y.Rows(other, rows), true, a, y.Rows(l, depth), rows, y.width, depth);
    }
    SolvePanel(y, other, other_end);
  }

  const View<const E> r_;
  const int64_t k_;
  const bool adjoint_, conjugated_, lower_, downwards_;
  const Array<Reciprocal<E>> reciprocals_;  // of the negated diagonal
};

}  // namespace jaxheap::JAXHEAP_ISA
