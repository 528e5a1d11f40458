// The phases of diag(R) on the weak path, in half the arithmetic of gauge.h.
//
// Let row k of U = VᴴA be the pivot's row as stage k finds it. U and V are upper triangular, and
// unless a T stage comes before, diag(V) has fixed phases. So the phase of pivot k, which a G stage
// gives to R, moves by Im (Vᴴ dA U⁻¹)_kk. The columns of V have unit length, which makes this as
// accurate as the rotations; an LU without pivoting would give the same formula, but not that.
#pragma once

#include "blas/microkernels.h"
#include "qr_derivative/gauge.h"

namespace jaxheap::JAXHEAP_ISA {

// For a complex, square A. A group with a pivot near zero goes to Gauge, in the same memory.
template <class N>
class SquareGauge {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  SquareGauge(Arena& arena, const GaugeProblem<E>& problem)
      : p_(problem),
        n_(p_.n),
        push_(p_.rule == Rule::kPushforward),
        other_(arena),
        general_(other_, p_),
        stages_(arena, Path::kWeak, n_, n_, false),
        panels_(n_, n_, PanelPackets<N>(n_, n_)),
        lower_(arena.Take<N>(n_ * n_)),
        v_(arena.Take<N>(n_ * n_)),
        dphases_(arena.Take<N>(n_)),
        shares_(arena.Take<R>(panels_.count * n_)),
        scales_(arena.Take<V>(2 * panels_.count * panels_.width)) {
    arena.Cover(other_);
  }

  void Run(Group group, const Pool& pool) {
    R still;
    LoadFlags(p_.still, group, &still, 1);
    moves_ = still == R();
    if (!Any(moves_)) return general_.Run(group, pool);
    stages_.Reset();
    alignas(64) std::atomic<int64_t> ready{0};
    const size_t bytes = (panels_.Packets() + 2 * n_ * kPanel) * sizeof(Packet);
    ParallelFor(pool, 2 * panels_.count, bytes, [&](int64_t task, char* memory) {
      if (task < panels_.count) return FindU(group, task, panels_.In(memory, task), ready);
      WaitFor(ready, n_);
      FindV(2 * panels_.count - 1 - task, memory);
    });
    for (int64_t k = 0; k < n_; ++k) {
      N& pivot = lower_[k * n_ + k];
      const Mask<R> tiny = Abs2(pivot) < PowerOfTwo<R, -kFractionBits<R>>();
      if (Any(Mask<R>(moves_ & tiny))) return general_.Run(group, pool);
      pivot = Negative(Inverse(pivot));
    }
    if (!push_) LoadEntries(p_.phases_bar, group, dphases_, n_);
    ParallelFor(pool, panels_.count, bytes,
                [&](int64_t index, char* memory) { Differentiate(group, index, memory); });
    if (!push_) return;
    for (int64_t k = 0; k < n_; ++k) {
      R dphase = R();
      for (int64_t index = 0; index < panels_.count; ++index) dphase += shares_[index * n_ + k];
      dphases_[k] = Select(moves_, FromReal<N>(p_.kinds[k] == 'G' ? dphase : R()), N());
    }
    StoreEntries(dphases_, n_, group, p_.phases_dot);
  }

 private:
  using Entry = std::conditional_t<kBatched<N>, N, const N>;
  static constexpr int64_t kPanel = kTileColumns<Packet>, kBlock = kBatched<N> ? 4 : 12;

  V* InversesOf(int64_t index) const { return scales_ + 2 * index * panels_.width; }

  // Leaves −Uᴴ in `lower_`.
  void FindU(Group group, int64_t index, Panel<Packet> packets, std::atomic<int64_t>& ready) const {
    const int64_t first = panels_.First(index), end = panels_.First(index + 1);
    LoadPanel<N>(p_.a, group, panels_.columns, packets);
    EquilibrateColumns(packets, ScaleTo::kOne, InversesOf(index) + panels_.width,
                       InversesOf(index));
    auto keep = [&](int64_t k) {
      for (int64_t j = Max(k, first); j < end; ++j) {
        lower_[j * n_ + k] = Negative(Conj(GetEntry<N>(packets[k], j - first)));
      }
    };
    auto apply = [&](int64_t k, int64_t c) {
      if (k < first) keep(k);
      RotateStage<false>(stages_, k, packets.From(c));
    };
    Eliminate(stages_, p_.kinds, packets, ready, apply, keep);
  }

  // Column k of V is the k-th unit vector, taken back through the stages before k. Leaves V in
  // `v_`, or Vᴴ for the pushforward, with a block's worth of the zeros.
  void FindV(int64_t index, char* memory) const {
    const int64_t first = panels_.First(index), end = panels_.First(index + 1);
    const Matrix<Packet> packets = panels_.In(memory, index).Rows(0, Min(end + kBlock, n_));
    packets.Clear();
    for (int64_t k = end - 1; k >= 0; --k) {
      const int64_t c = Max<int64_t>(k + 1 - first, 0) / kColumnsPerPacket<N>;
      if (k + 1 < end) RotateStage<true>(stages_, k, packets.Rows(0, end).From(c));
      if (k >= first) SetEntry(packets[k], k - first, One<N>());
    }
    for (int64_t i = 0; i < packets.rows; ++i) {
      for (int64_t j = Max(first, i - kBlock); j < end; ++j) {
        N entry = GetEntry<N>(packets[i], j - first);
        v_[push_ ? j * n_ + i : i * n_ + j] = push_ ? Conj(entry) : entry;
      }
    }
  }

  // Rows `top` to `bottom` of C = AB or C += AB, over the rows of B from `from` to `to`.
  void Gemm(Matrix<Packet> c, bool add, N* a, Matrix<Packet> b, int64_t top, int64_t bottom,
            int64_t from, int64_t to) const {
    if (top == bottom || from == to) return;
    GemmPanel<Packet, Entry>(View<Packet>(c).From(top, 0), add,
                             View<Entry>(a + top * n_ + from, n_, 1), View<Packet>(b).From(from, 0),
                             bottom - top, b.width, to - from);
  }

  // The columns of U⁻ᴴ from `first` on, in the rows from `first` on.
  void Invert(Matrix<Packet> panel, int64_t first) const {
    panel.Rows(first, n_ - first).Clear();
    for (int64_t j = first; j < Min(first + panel.width * kColumnsPerPacket<N>, n_); ++j) {
      SetEntry(panel[j], j - first, One<N>());
    }
    for (int64_t top = first; top < n_; top += kBlock) {
      const int64_t bottom = Min(top + kBlock, n_);
      Gemm(panel, true, lower_, panel, top, bottom, first, top);
      for (int64_t j = top; j < bottom; ++j) {
        for (int64_t c = 0; c < panel.width; ++c) {
          Packet sum = panel[j][c];
          for (int64_t l = top; l < j; ++l) {
            sum = MulAdd(Broadcast<Packet>(lower_[j * n_ + l]), panel[l][c], sum);
          }
          panel[j][c] = Mul(Broadcast<Packet>(lower_[j * n_ + j]), sum);
        }
      }
    }
  }

  // A panel's share of the phases' tangents, or its columns of the cotangent V·diag(i·dphases)·U⁻ᴴ.
  void Differentiate(Group group, int64_t index, char* memory) const {
    const Panel<Packet> packets = panels_.In(memory, index);
    R* share = shares_ + index * n_;
    if (push_) {
      LoadPanel<N>(p_.a_dot, group, panels_.columns, packets);
      ScaleColumns(packets, InversesOf(index));
      std::memset(share, 0, n_ * sizeof(R));
    }
    for (int64_t c = 0; c < packets.width; c += kPanel) {
      const int64_t first = packets.first + c * kColumnsPerPacket<N>,
                    width = Min(kPanel, packets.width - c);
      const Matrix<Packet> own = packets.Packets(c, width);
      const Matrix<Packet> inverse{packets.data + panels_.Packets(), n_, width, width};
      Invert(inverse, first);
      if (push_) {
        const Matrix<Packet> moved{inverse.data + n_ * kPanel, n_, width, width};
        for (int64_t top = first; top < n_; top += kBlock) {
          const int64_t bottom = Min(top + kBlock, n_);
          Gemm(moved, false, v_, own, top, bottom, 0, bottom);
        }
        for (int64_t k = first; k < n_; ++k) {
          Packet sum = Packet();
          for (int64_t w = 0; w < width; ++w)
            sum = MulAdd<false, true>(inverse[k][w], moved[k][w], sum);
          share[k] += Total<R>(sum.im);
        }
        continue;
      }
      for (int64_t k = first; k < n_; ++k) {
        ScaleRow(N{R(), p_.kinds[k] == 'G' ? dphases_[k].re : R()}, inverse[k], 0, width);
      }
      Gemm(own, false, v_, inverse, 0, first, first, n_);
      for (int64_t top = first; top < n_; top += kBlock) {
        Gemm(own, false, v_, inverse, top, Min(top + kBlock, n_), top, n_);
      }
    }
    if (push_) return;
    Conjugate(packets);
    ScaleColumns(packets, InversesOf(index));
    KeepLanes<N>(moves_, packets);
    StorePanel<N>(packets, panels_.columns, group, p_.a_bar);
  }

  const GaugeProblem<E> p_;
  const int64_t n_;
  const bool push_;
  Arena other_;
  Gauge<N> general_;
  const PhaseFactoredStages<N> stages_;
  const Panels<N> panels_;
  N *const lower_, *const v_, *const dphases_;
  R* const shares_;
  V* const scales_;
  Mask<R> moves_{};
};

}  // namespace jaxheap::JAXHEAP_ISA
