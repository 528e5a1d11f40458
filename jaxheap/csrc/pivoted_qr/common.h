// Elimination with column pivoting, for both layouts; N is the type of an entry, as in qr/common.h.
//
// The next pivot depends on every column, so each stage passes over all that remain. A column's
// remaining squared length is kept as a share of what was last measured. Each stage takes the
// square of its heap from that, and once the share is small enough for cancellation to matter the
// column is measured again (Drmač and Bujanović, 2008).
#pragma once

#include "pivoted_qr/rank.h"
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

  PivotedElimination(Arena& arena, const PivotedQrProblem<E>& p)
      : n_(p.n),
        lead_(1 + p.tie),
        tolerance_(p.rounding.tolerance),
        floor_(p.rounding.floor),
        ranks_(p.truncated),
        stages_(arena, p.m, Min(p.m, n_)),
        diagonal_(arena.Take<N>(stages_.count())),
        permutation_(arena.Take<Bits<R>>(n_)),
        norms_(arena.Take<Norms>(CeilDiv(n_, kColumns))),
        bounds_(arena.Take<T>(ranks_ ? stages_.count() : 0)),
        terms_(arena, ranks_ ? stages_.count() : 0, n_) {}

  const Stages<N>& stages() const { return stages_; }
  const Bits<R>* permutation() const { return permutation_; }

  // Takes over the matrix. Then call Generate and Pass for each stage in turn, and then Finish.
  JAXHEAP_NOINLINE void Start(const PanelMatrix<Packet>& a) {
    a_ = a;
    stages_.Reset();
    terms_.Reset();
    rank_ = Index(0);
    for (int64_t j = 0; j < n_; ++j) permutation_[j] = Index(j);
    for (int64_t left = 0; left < a.width; left += kPanelPackets<Packet>) {
      const Matrix<Packet> panel = a.From(left);
      V units[kPanelPackets<Packet>], inverses[kPanelPackets<Packet>];
      EquilibrateColumns(panel, ScaleTo::kHeadroom, units, inverses);
      for (int64_t c = 0; c < panel.width; ++c) {
        norms_[left + c].unit = units[c];
        norms_[left + c].Renew(~Mask<V>(), Length(panel.Packets(c, 1), 0, Splat<V>(1)));
        norms_[left + c].whole = norms_[left + c].key;
      }
    }
  }

  // Brings the longest column to place k and generates its stage. The generator goes to `kept`, if
  // that has data.
  JAXHEAP_NOINLINE void Generate(int64_t k, View<N> kept) {
    Choice choice = Largest(&Norms::key, k);
    if (ranks_) {
      if (k == 0) longest_ = choice.size;
      // No column has a term that is longer than the longest column.
      Mask<R> counts = rank_ == Index(k);
      if (Any(Mask<R>(counts & (choice.size <= tolerance_ * longest_)))) {
        const Choice independent = LargestIndependent(k, counts);
        counts &= independent.size > R();
        choice.column = counts ? independent.column : choice.column;
      }
      rank_ = counts ? Index(k + 1) : rank_;
    }
    const Bits<R> best = choice.column;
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
      if (k + 1 == stages_.count() || (k + 2 == n_ && !ranks_)) continue;  // No choice is left.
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

  // Call this once R has been stored, and while the matrix still holds it.
  JAXHEAP_NOINLINE void StoreTruncated(const PivotedQrProblem<E>& p, Group group) {
    const int64_t size = stages_.count() * n_, start = group.first * size;
    if (p.truncated != p.r)
      std::memcpy(p.truncated + start, p.r + start, group.count * size * sizeof(E));
    bool measured = false;
    for (int64_t lane = 0; lane < group.count; ++lane) {
      auto longest_term = [&](int64_t j) JAXHEAP_LAMBDA {
        if (!measured) MeasureTerms(0, /*finished=*/true);
        measured = true;
        return InLane(Number(&Norms::term, j), lane);
      };
      const int64_t rank = InLane(rank_, lane);
      if (rank < n_) Truncate(p, group.first + lane, rank, longest_term, bounds_);
    }
  }

 private:
  // For the columns of one packet.
  struct Norms {
    V unit;             // of the column as stored
    V length, inverse;  // as last measured, in that unit
    V share;            // of that squared length, which remains
    V key;              // the true remaining length
    V whole;            // the true length at the start
    V term;             // the longest term; valid only just after it is set
    V independent;      // the key, or zero for a dependent column; likewise

    JAXHEAP_INLINE void Renew(Mask<V> lanes, V measured) {
      length = lanes ? measured : length;
      inverse = lanes ? (measured == V() ? V() : 1 / measured) : inverse;
      share = lanes ? Splat<V>(1) : share;
      key = lanes ? measured * unit : key;
    }
  };

  struct Choice {
    Bits<R> column;
    R size;
  };

  template <class Lanes>
  static JAXHEAP_INLINE auto InLane(Lanes x, [[maybe_unused]] int64_t lane) {
    if constexpr (kBatched<N>) {
      return x[lane];
    } else {
      return x;
    }
  }

  static JAXHEAP_INLINE Bits<R> Index(int64_t j) {
    return Bits<R>() + static_cast<Bits<ScalarOf<R>>>(j);
  }

  JAXHEAP_INLINE R& Number(V Norms::* field, uint64_t j) const {
    return reinterpret_cast<R*>(&(norms_[j / kColumns].*field))[j % kColumns];
  }

  // The first of the columns from k on in which `field` is largest.
  JAXHEAP_INLINE Choice Largest(V Norms::* field, int64_t k) const {
    Bits<R> best = Index(k);
    R to_beat = Number(field, k) * lead_;
    for (int64_t j = k + 1; j < n_; ++j) {
      const R key = Number(field, j);
      best = key > to_beat ? Index(j) : best;
      to_beat = key > to_beat ? key * lead_ : to_beat;
    }
    return {best, to_beat};
  }

  // The same for what is left of the independent columns; its size is zero if there are none.
  JAXHEAP_NOINLINE Choice LargestIndependent(int64_t k, Mask<R> lanes) {
    const int64_t first = k / kColumns;
    auto choose = [&](V Norms::* term) {
      for (int64_t c = first; c < a_.width; ++c) {
        Norms& x = norms_[c];
        const Mask<V> long_enough = x.whole >= Splat<V>(floor_ * longest_);
        x.independent = (long_enough & (x.key > tolerance_ * x.*term)) ? x.key : V();
      }
      return Largest(&Norms::independent, k);
    };
    // The columns' own lengths mostly settle it, and then the terms are not needed.
    const Choice choice = choose(&Norms::whole);
    if (!Any(Mask<R>(lanes & (choice.size > R())))) return choice;
    MeasureTerms(first, /*finished=*/false);
    return choose(&Norms::term);
  }

  // Brings the terms up to date with the pivots that count, and sets `term` from packet `first` on.
  JAXHEAP_NOINLINE void MeasureTerms(int64_t first, bool finished) {
    for (int64_t k = terms_.pivots(); Any(Mask<R>(Index(k) < rank_)); ++k) {
      const R pivot = Re(diagonal_[k]) * Number(&Norms::unit, k) / Number(&Norms::whole, k);
      terms_.AddPivot(Index(k) < rank_, pivot, [&](int64_t c) JAXHEAP_LAMBDA {
        const Norms& x = norms_[c];
        const Packet row = *a_.From(c)[k];
        return Over(finished ? row : Times(row, x.unit), x.whole == V() ? Splat<V>(1) : x.whole);
      });
    }
    const V longest = Splat<V>(longest_);
    for (int64_t c = first; c < a_.width; ++c) {
      const V term = terms_.Longest(c) * norms_[c].whole;
      norms_[c].term = term < longest ? term : longest;
    }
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
    for (V Norms::* field : {&Norms::unit, &Norms::length, &Norms::inverse, &Norms::share,
                             &Norms::key, &Norms::whole}) {
      swap(Number(field, k), Number(field, j));
    }
    swap(permutation_[k], permutation_[j]);
    terms_.Exchange(k, j, lanes);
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
  const T lead_, tolerance_, floor_;
  const bool ranks_;  // whether to find the rank
  Stages<N> stages_;
  N* const diagonal_;
  Bits<R>* const permutation_;
  Norms* const norms_;
  T* const bounds_;
  Terms<N> terms_;
  PanelMatrix<Packet> a_{};
  R longest_{};     // the length of the longest column
  Bits<R> rank_{};  // how many of the pivots so far count
};

}  // namespace jaxheap::JAXHEAP_ISA
