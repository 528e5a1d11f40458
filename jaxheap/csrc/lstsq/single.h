// Solving one larger system. The stages of A take [A B] to [R QᴴB], and are then forgotten.
#pragma once

#include <algorithm>

#include "lstsq/equilibration.h"
#include "lstsq/problem.h"
#include "qr/common.h"
#include "qr/direct.h"
#include "rank/single.h"

namespace jaxheap::JAXHEAP_ISA {

template <class E>
class SingleLstsq {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;

  SingleLstsq(const LstsqProblem<E>& p, int64_t index)
      : m_(p.m),
        n_(p.n),
        columns_(p.columns),
        width_(n_ + columns_),
        a_(p.a + index * m_ * n_, n_, 1),
        b_(p.b + index * m_ * columns_, columns_, 1),
        x_(p.result + index * n_ * columns_),
        r_(n_ + 1, width_) {}

  void Run(const Pool& pool) const {
    // With more columns in B, a QR of [A B] would let one of them spoil the others.
    const bool narrow = m_ >= kReducedRows && IsNarrow<E>(m_, width_);
    if (columns_ == 1 && (narrow || IsVeryTall(m_, width_))) {
      EliminateInBlocks(pool);
    } else if (m_ >= Max(kHalvedRows, kHalvedAspect * n_)) {
      // The stages of a tall matrix take twice its memory, and those of a half stay nearer in
      // cache.
      Eliminate(0, m_ / 2, pool);
      Eliminate(m_ / 2, m_, pool);
    } else {
      Eliminate(0, m_, pool);
    }
    if (LacksFullRank<E>(r_, n_, m_, pool)) {
      std::fill_n(x_, n_ * columns_, NotANumber<E>());
      return;
    }
    CopyRows<E>(r_.From(0, n_), {x_, columns_, 1}, n_, columns_);
    SingleTrsm<E>(r_.data, width_, n_, false).Run(x_, x_, columns_, pool);
  }

 private:
  // The decomposition knows best how to take a very tall or narrow matrix.
  void EliminateInBlocks(const Pool& pool) const {
    const Array<E> both(m_, width_);
    for (int64_t i = 0; i < m_; ++i) {
      std::memcpy(&both(i, 0), &a_(i, 0), n_ * sizeof(E));
      both(i, n_) = b_(i, 0);
    }
    RunOn<kIsa>(
        QrProblem<E>{
            .batch = 1, .m = m_, .n = width_, .r_rows = width_, .a = both.data, .r = r_.data},
        pool);
  }

  // Takes in the rows from `top` to `bottom`, below the [R QᴴB] of any rows before them.
  JAXHEAP_NOINLINE void Eliminate(int64_t top, int64_t bottom, const Pool& pool) const {
    const int64_t kept = top > 0 ? n_ : 0, rows = kept + bottom - top;
    const bool rescales = m_ == n_ && !IsEven();
    const Array<T> scales(1, rescales ? n_ : 0);
    if (rescales) EquilibrateRows<E>(a_, n_, Array<Bits<T>>(4, n_).data, scales.data);

    OwnedStages<E> stages(rows, n_);
    alignas(64) std::atomic<int64_t> ready{0};
    const Panels<E> panels(rows, width_);
    const size_t bytes = panels.Packets() * sizeof(Packet);
    ParallelFor(pool, panels.count, bytes, [&](int64_t task, char* scratch) {
      const Panel<Packet> panel = panels.In(scratch, task);
      LoadColumns<E>(&r_(0, panel.first), width_, panel.end - panel.first, panel.Rows(0, kept));
      Load(top, {panel.Rows(kept, rows - kept), panel.first, panel.end});
      for (int64_t i = 0; rescales && i < m_; ++i) {
        ScaleRows(panel.Rows(i, 1), Splat<Vector<T>>(scales(0, i)));
      }
      EliminatePanel<E>(stages, panel, nullptr, n_, &ready, {nullptr, 0, 0});
      StoreColumns(panel.Rows(0, n_), panel.end - panel.first, &r_(0, panel.first), width_);
    });
  }

  void Load(int64_t top, Panel<Packet> panel) const {
    const int64_t count = panel.end - panel.first, own = Min(n_ - panel.first, count);
    if (own <= 0) return LoadColumns(&b_(top, -own), columns_, count, panel);
    const int64_t packets = CeilDiv(own, kLanes<T>);
    LoadColumns(&a_(top, panel.first), n_, own, panel.Packets(0, packets));
    for (int64_t i = 0; own < count && i < panel.rows; ++i) {
      for (int64_t c = packets; c < panel.width; ++c) panel[i][c] = Packet();
      for (int64_t j = own; j < count; ++j) SetEntry(panel[i], j, b_(top + i, j - own));
    }
  }

  // Whether the rows are alike in size, and the columns too. Scaling would then gain nothing.
  bool IsEven() const {
    using V = Vector<T>;
    if (n_ < kLanes<T>) return false;
    const int64_t packets = CeilDiv(n_, kLanes<T>);
    const Array<V> columns(1, packets);
    auto larger = [](V x, V y) JAXHEAP_LAMBDA { return Max(x, y); };
    T least = std::numeric_limits<T>::infinity(), most = 0;
    for (int64_t i = 0; i < n_; ++i) {
      V row = V();
      for (int64_t c = 0; c < packets; ++c) {
        const V size = Magnitude(LoadPacket(&a_(i, Min(c * kLanes<T>, n_ - kLanes<T>))));
        row = Max(row, size);
        columns(0, c) = i == 0 ? size : Max(columns(0, c), size);
      }
      least = Min(least, FoldLanes(row, larger));
      most = Max(most, FoldLanes(row, larger));
    }
    for (int64_t c = 0; c < packets; ++c) least = Min(least, -FoldLanes(-columns(0, c), larger));
    return most / 4 <= least;
  }

  const int64_t m_, n_, columns_, width_;
  const View<const E> a_, b_;
  E* const x_;
  const Array<E> r_;
};

}  // namespace jaxheap::JAXHEAP_ISA
