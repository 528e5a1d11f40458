// Elimination with column pivoting, for both layouts; N is the type of an entry, as in qr/common.h.
//
// The next pivot depends on every column, so each stage passes over all that remain. A column's
// remaining squared length is kept as a share of what was last measured. Each stage takes the
// square of its heap from that, and once the share is small enough for cancellation to matter the
// column is measured again (Drmač and Bujanović, 2008).
#pragma once

#include "qr/common.h"

namespace jaxheap::JAXHEAP_ISA {

// A matrix cut into panels of kPanelPackets packets, which start `pitch` packets apart.
template <class Packet>
struct PanelMatrix {
  static constexpr uint64_t kWidth = kPanelPackets<Packet>;
  Packet* data;
  int64_t rows, width, stride, pitch;

  JAXHEAP_INLINE int64_t panels() const { return CeilDiv(width, kWidth); }
  // The packets from c to the end of their panel.
  JAXHEAP_INLINE Matrix<Packet> From(uint64_t c) const {
    const int64_t count = Min<int64_t>(kWidth - c % kWidth, width - c);
    return {data + c / kWidth * pitch + c % kWidth, rows, count, stride};
  }
};

template <class N>
class PivotedElimination {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  static constexpr int64_t kColumns = kColumnsPerPacket<N>;

  PivotedElimination(Arena& arena, int64_t m, int64_t n, double tie)
      : n_(n),
        lead_(1 + tie),
        stages_(arena, m, Min(m, n)),
        diagonal_(arena.Take<N>(stages_.count())),
        permutation_(arena.Take<Bits<R>>(n)),
        norms_(arena.Take<Norms>(CeilDiv(n, kColumns))) {}

  const Stages<N>& stages() const { return stages_; }
  const Bits<R>* permutation() const { return permutation_; }

  // Takes over the matrix. Then call Generate and Pass for each stage in turn, and then Finish.
  JAXHEAP_NOINLINE void Start(const PanelMatrix<Packet>& a) {
    a_ = a;
    stages_.Reset();
    for (int64_t j = 0; j < n_; ++j) permutation_[j] = Index(j);
    for (int64_t left = 0; left < a.width; left += kPanelPackets<Packet>) {
      const Matrix<Packet> panel = a.From(left);
      V units[kPanelPackets<Packet>], inverses[kPanelPackets<Packet>];
      EquilibrateColumns(panel, ScaleTo::kHeadroom, units, inverses);
      for (int64_t c = 0; c < panel.width; ++c) {
        norms_[left + c].unit = units[c];
        norms_[left + c].Renew(~Mask<V>(), Length(panel.Packets(c, 1), 0, Splat<V>(1)));
      }
    }
  }

  // Brings the longest column to place k and generates its stage. The generator goes to `kept`, if
  // that has data.
  JAXHEAP_NOINLINE void Generate(int64_t k, View<N> kept) {
    Bits<R> best = Index(k);
    R to_beat = Number(&Norms::key, k) * lead_;
    for (int64_t j = k + 1; j < n_; ++j) {
      const R key = Number(&Norms::key, j);
      best = key > to_beat ? Index(j) : best;
      to_beat = key > to_beat ? key * lead_ : to_beat;
    }
    if constexpr (kIsScalar<R>) {
      if (best != k) Exchange(k, best, true);
    } else {  // Listing the columns first saves a hard branch for each.
      int64_t chosen[kLanes<ScalarOf<R>> + 1], count = 0;
      for (int64_t j = k + 1; j < n_; ++j) chosen[count] = j, count += Any(best == Index(j));
      for (int64_t i = 0; i < count; ++i) Exchange(k, chosen[i], best == Index(chosen[i]));
    }
    Number(&Norms::inverse, k) = R();  // Its share stays whole, so it is never measured again.
    Number(&Norms::share, k) = Splat<R>(1);

    const Column<N> column{a_.From(k / kColumns).data, a_.stride, k % kColumns};
    KeepGenerator(stages_, k, column, kept);
    diagonal_[k] = stages_.Generate(k, 'M', column);
  }

  // Applies stage k to every `parts`-th panel, from panel `part` on.
  JAXHEAP_NOINLINE void Pass(int64_t k, int64_t part = 0, int64_t parts = 1) {
    constexpr int64_t kWidth = kPanelPackets<Packet>;
    if (k + 1 == n_) return;
    const int64_t next = (k + 1) / kColumns;
    for (int64_t left = part * kWidth; left < a_.width; left += parts * kWidth) {
      if (left + kWidth <= next) continue;
      const int64_t first = Max(left, next);
      const Matrix<Packet> panel = a_.From(first);
      ApplyOneStage<false>(stages_, k, panel);
      if (k + 1 == stages_.count() || k + 2 == n_) continue;  // No choice is left.
      for (int64_t c = 0; c < panel.width; ++c) Shorten(norms_[first + c], panel.Packets(c, 1), k);
    }
  }

  // Leaves R in the first `r_rows` rows.
  JAXHEAP_NOINLINE void Finish(int64_t r_rows) const {
    const int64_t count = stages_.count();
    for (int64_t c = 0; c < a_.width; ++c) {
      const Matrix<Packet> packets = a_.From(c);
      const int64_t first = c * kColumns, end = Min(first + kColumns, count);
      for (int64_t i = first; i < end; ++i) {
        for (int64_t j = first; j <= i; ++j)
          SetEntry(packets[i], j - first, j < i ? N() : diagonal_[i]);
      }
      const V unit = norms_[c].unit;
      for (int64_t i = 0; i < end; ++i) *packets[i] = Times(*packets[i], unit);
      for (int64_t i = end; i < r_rows; ++i) *packets[i] = Packet();
    }
  }

 private:
  // For the columns of one packet.
  struct Norms {
    V unit;             // of the column as stored
    V length, inverse;  // as last measured, in that unit
    V share;            // of that squared length, which remains
    V key;              // the true remaining length

    JAXHEAP_INLINE void Renew(Mask<V> lanes, V measured) {
      length = lanes ? measured : length;
      inverse = lanes ? (measured == V() ? V() : 1 / measured) : inverse;
      share = lanes ? Splat<V>(1) : share;
      key = lanes ? measured * unit : key;
    }
  };

  static JAXHEAP_INLINE Bits<R> Index(int64_t j) {
    return Bits<R>() + static_cast<Bits<ScalarOf<R>>>(j);
  }

  JAXHEAP_INLINE R& Number(V Norms::* field, uint64_t j) const {
    return reinterpret_cast<R*>(&(norms_[j / kColumns].*field))[j % kColumns];
  }

  JAXHEAP_INLINE V Length(Matrix<Packet> packets, int64_t top, V scale) {
    const R* weights = stages_.weights();
    V high = V(), low = V();
    for (int64_t j = top; j < packets.rows; ++j) {
      if ((j + 1) % (2 * kRun) == 0) Carry(high, low);
      low = Fma(Splat<V>(weights[j]), Abs2(Times(*packets[j], scale)), low);
    }
    return Sqrt(high + low);
  }

  JAXHEAP_INLINE void Shorten(Norms& norms, Matrix<Packet> packets, int64_t k) {
    norms.share -= Abs2(Times(*packets[k], norms.inverse));
    norms.key = Sqrt(norms.share) * norms.length * norms.unit;
    const Mask<V> worn = ~(norms.share >= PowerOfTwo<V, -6>());
    if (!Any(worn)) return;
    V largest;
    FindLargest<1>(packets.Rows(k + 1, packets.rows - k - 1), &largest);
    const Scale<V> scale = ScaleOf(largest);
    norms.Renew(worn, Length(packets, k + 1, scale.inverse) * scale.unit);
  }

  // Exchanges two columns in some lanes.
  JAXHEAP_INLINE void Exchange(uint64_t k, uint64_t j, Mask<R> lanes) {
    auto swap = [&](auto& x, auto& y) JAXHEAP_LAMBDA {
      const auto first = x, second = y;
      x = lanes ? second : first;
      y = lanes ? first : second;
    };
    JAXHEAP_UNROLL
    for (V Norms::* field :
         {&Norms::unit, &Norms::length, &Norms::inverse, &Norms::share, &Norms::key}) {
      swap(Number(field, k), Number(field, j));
    }
    swap(permutation_[k], permutation_[j]);
    // In either layout the parts of an entry lie a vector apart.
    R* x = reinterpret_cast<R*>(a_.From(k / kColumns).data) + k % kColumns;
    R* y = reinterpret_cast<R*>(a_.From(j / kColumns).data) + j % kColumns;
    const int64_t stride = a_.stride * (sizeof(Packet) / sizeof(R));
    for (int64_t at = 0, end = a_.rows * stride; at < end; at += stride) {
      swap(x[at], y[at]);
      if constexpr (kIsComplex<N>) swap(x[at + kColumns], y[at + kColumns]);
    }
  }

  const int64_t n_;
  const ScalarOf<R> lead_;
  Stages<N> stages_;
  N* const diagonal_;
  Bits<R>* const permutation_;
  Norms* const norms_;
  PanelMatrix<Packet> a_{};
};

}  // namespace jaxheap::JAXHEAP_ISA
