// qr of one tall, narrow matrix, with vectors that run down its columns.
//
// The rows are cut into tiles, and each lane takes a run of consecutive rows of a tile. A stage is
// that of givens/fast_stages.h, whose only chains are the running sums S and E². One pass over a
// tile adds up each lane's terms, a scan across the lanes gives each its starting sum, and a second
// pass takes the steps. Runs are short and tiles are added with compensation, so the sums keep
// their digits at any height.
//
// A pivot's row is taken out of the tiles when its stage begins, and leaves zeros behind.

#include <algorithm>

#include "givens/fast_stages.h"
#include "layout/scaling.h"
#include "qr/single_routes.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Lane i takes lane i − kDistance of the first vector, or a lane of the second if there is none.
template <class T, int kDistance>
struct Shift {
  static constexpr int From(int lane) {
    return 0 <= lane - kDistance && lane - kDistance < kLanes<T> ? lane - kDistance : kLanes<T>;
  }
};

template <int kLane>
struct OneLane {
  static constexpr int From(int) { return kLane; }
};

// A sum over the tiles so far, the same in all lanes.
template <class Packet>
struct RunningSum {
  using V = RealOf<Packet>;
  using T = ScalarOf<V>;
  Packet high, low;

  // Adds the lanes in order, or kUpwards in reverse, and returns the sum that each lane met.
  template <bool kUpwards>
  JAXHEAP_INLINE Packet Scan(Packet terms) {
    constexpr int kDirection = kUpwards ? -1 : 1;
    WhileConstant<__builtin_ctz(kLanes<T>)>([&](auto round) JAXHEAP_LAMBDA {
      terms = Plus(terms, Shuffled<Shift<T, kDirection * (1 << round())>>(terms));
      return true;
    });
    Packet before = Plus(high, Plus(low, Shuffled<Shift<T, kDirection>>(terms)));
    low = Plus(low, Shuffled<OneLane<kUpwards ? 0 : kLanes<T> - 1>>(terms));
    Carry(high, low);
    return before;
  }

  template <class Pattern>
  static JAXHEAP_INLINE Packet Shuffled(Packet x) {
    return PartByPart([](V part) JAXHEAP_LAMBDA { return Shuffle<Pattern>(part, V()); }, x);
  }
};

template <class E>
class NarrowQr {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;
  using V = RealOf<Packet>;

  NarrowQr(Arena& arena, const QrProblem<E>& problem)
      : p_(problem),
        n_(p_.n),
        tiles_(CeilDiv(p_.m, kLanes<T> * kShortColumn)),
        run_(CeilDiv(p_.m, kLanes<T> * tiles_)),
        rows_(tiles_ * run_),
        a_{arena.Take<Packet>(rows_ * n_), rows_, n_, n_},
        weights_(arena.Take<V>(rows_)),
        steps_(arena.Take<Step<Packet>>(p_.q ? n_ * rows_ : run_)),
        sums_(arena.Take<RunningSum<Packet>>(n_)),
        units_(arena.Take<V>(2 * n_)),
        ends_(arena.Take<Ends>(n_)),
        r_(arena.Take<E>(n_ * n_)),
        last_tile_(arena.Take<E>(kLanes<T> * run_ * n_)) {}

  bool Run(int64_t index) {
    Move</*kLoad=*/true>(p_.a + index * p_.m * n_);
    Equilibrate();
    std::fill_n(weights_, rows_, Splat<V>(1));
    E deferred = One<E>();
    for (int64_t k = 0; k < n_; ++k) {
      if (!Eliminate(k, deferred)) return false;
    }
    std::copy_n(r_, n_ * n_, p_.r + index * n_ * n_);
    if (p_.generators) Move</*kLoad=*/false>(p_.generators + index * p_.m * n_);
    if (!p_.q) return true;
    a_.Clear();
    for (int64_t k = n_ - 1; k >= 0; --k) Form(k);
    Move</*kLoad=*/false>(p_.q + index * p_.m * n_);
    return true;
  }

 private:
  // The columns in a pass. The one that generates has fewer registers to spare.
  static constexpr int kMost = kPanelPackets<Packet>, kMostGenerating = kMost - 1;

  struct Ends {
    E open, close;  // as in Stage
  };

  // Where a row of the matrix lies.
  struct Place {
    int64_t row, lane;
  };
  Place PlaceOf(int64_t row) const {
    if (row < run_) return {row, 0};
    const int64_t run = row / run_;
    return {run / kLanes<T> * run_ + row % run_, run % kLanes<T>};
  }

  // Tiles that reach beyond the matrix are padded with zeros.
  template <bool kLoad, class Entry>
  void Move(Entry* matrix) const {
    const int64_t size = kLanes<T> * run_ * n_;
    for (int64_t tile = 0; tile < tiles_; ++tile) {
      const int64_t count = std::clamp<int64_t>(p_.m * n_ - tile * size, 0, size);
      Entry* const own = matrix + Min(tile * size, p_.m * n_);
      const Matrix<Packet> packets = a_.Rows(tile * run_, run_);
      if constexpr (kLoad) {
        if (count < size) std::fill_n(std::copy_n(own, count, last_tile_), size - count, E());
        LoadGroup(count < size ? last_tile_ : own, {0, kLanes<T>}, packets);
      } else {
        StoreGroup(packets, {0, kLanes<T>}, count < size ? last_tile_ : own);
        if (count < size) std::copy_n(last_tile_, count, own);
      }
    }
  }

  // As EquilibrateColumns, with one scale for all the lanes of a column.
  void Equilibrate() const {
    V* const inverses = units_ + n_;
    for (int64_t c = 0; c < n_; c += kWidestPanel) {
      WithConstant<kWidestPanel>(n_ - c, [&](auto width) JAXHEAP_LAMBDA {
        FindLargest<width()>(a_.Packets(c, width()), units_ + c);
      });
    }
    auto larger = [](V x, V y) JAXHEAP_LAMBDA { return Max(x, y); };
    for (int64_t c = 0; c < n_; ++c) units_[c] = Splat<V>(FoldLanes(units_[c], larger));
    if (FindScales(Matrix<V>{units_, 1, n_, n_}, ScaleTo::kHeadroomIfNeeded, units_, inverses)) {
      ScaleColumns(a_, inverses);
    }
  }

  Step<Packet>* StepsOf(int64_t k, int64_t top) const {
    return p_.q ? steps_ + k * rows_ + top : steps_;
  }

  // Stage k, which leaves row k of R, and its generator if that is wanted. False if it is unsafe.
  bool Eliminate(int64_t k, E& deferred) {
    const auto [row, lane] = PlaceOf(k);
    E pivot = GetEntry<E>(a_[row] + k, lane);
    const T weight = weights_[row][lane];
    const FastGivens<E> start(pivot, weight);
    if (start.Unsafe()) return false;
    for (int64_t c = k; c < n_; ++c) {
      E sum = Mul(start.open(), GetEntry<E>(a_[row] + c, lane));
      sums_[c] = {Broadcast<Packet>(sum), Packet()};
      a_[row][c] = Select(LaneNumbers<T>() == static_cast<T>(lane), Packet(), a_[row][c]);
    }
    norm2_ = {Splat<V>(weight * Abs2(pivot)), V()};
    lightest_ = Splat<V>(1);
    const int64_t count = n_ - k - 1, first = count / CeilDiv(count + 1, kMost);
    for (int64_t top = 0; top < rows_; top += run_) {
      WithConstant<kMostGenerating + 1>(
          first + 1, [&](auto width) JAXHEAP_LAMBDA { Generate<width() - 1>(k, top); });
      Apply</*kAdjoint=*/false>(k, top, k + 1 + first);
    }
    if (Any(FastGivens<Packet>::TinyWeight(lightest_))) return false;

    const T norm2 = norm2_.high[0];
    E phase = KindPhase(p_.kinds ? p_.kinds[k] : 'M', pivot, deferred);
    ends_[k] = {start.open(), Times(phase, InverseRoot(norm2))};
    std::fill_n(r_ + k * n_, k, E());
    r_[k * n_ + k] = Times(phase, Sqrt(norm2) * units_[k][0]);
    for (int64_t c = k + 1; c < n_; ++c) {
      r_[k * n_ + c] = Times(Mul(ends_[k].close, GetEntry<E>(&sums_[c].high, 0)), units_[c][0]);
    }
    if (p_.generators) SetEntry(a_[row] + k, lane, Times(pivot, Sqrt(weight)));
    return true;
  }

  // Generates the steps of stage k in a tile, and applies them to the next kWidth columns.
  template <int kWidth>
  JAXHEAP_NOINLINE void Generate(int64_t k, int64_t top) {
    using Givens = FastGivens<Packet>;
    Packet* const first = a_[top] + k;
    V* const weights = weights_ + top;
    Step<Packet>* const steps = StepsOf(k, top);
    const int64_t run = run_, stride = n_;
    const bool keeps = p_.generators;
    V norm2 = V(), lightest = lightest_;
    Packet sums[kWidth + 1] = {}, *row = first;
    for (int64_t i = 0; i < run; ++i, row += stride) {
      Packet gather = Times(Conj(row[0]), weights[i]);
      norm2 += weights[i] * Abs2(row[0]);
      JAXHEAP_UNROLL
      for (int c = 1; c <= kWidth; ++c) sums[c] = MulAdd(gather, row[c], sums[c]);
    }
    norm2 = norm2_.template Scan<false>(norm2);
    JAXHEAP_UNROLL
    for (int c = 1; c <= kWidth; ++c) sums[c] = sums_[k + c].template Scan<false>(sums[c]);
    V inverse = 1 / norm2;
    row = first;
    for (int64_t i = 0; i < run; ++i, row += stride) {
      const V weight = weights[i], before = norm2, share = weight * Abs2(row[0]);
      Step<Packet> step = steps[i] = Givens::StepFor(row[0], weight, inverse);
      inverse = 1 / (norm2 += share);
      lightest = Min(lightest, weights[i] = Givens::Lighter(weight, share, before, inverse));
      if (keeps) row[0] = Times(row[0], Sqrt(weight));
      JAXHEAP_UNROLL
      for (int c = 1; c <= kWidth; ++c) step.Apply(sums[c], sums[c], row[c]);
    }
    lightest_ = lightest;
  }

  // Stage k or its adjoint in a tile, from a column on.
  template <bool kAdjoint>
  JAXHEAP_INLINE void Apply(int64_t k, int64_t top, int64_t column) const {
    for (int64_t pieces = CeilDiv(n_ - column, kMost); pieces > 0; --pieces) {
      const int64_t width = pieces == 1 ? n_ - column : (n_ - column) / pieces;
      WithConstant<kMost>(width, [&](auto width) JAXHEAP_LAMBDA {
        ApplyToColumns<kAdjoint, width()>(StepsOf(k, top), a_[top] + column, sums_ + column);
      });
      column += width;
    }
  }

  template <bool kAdjoint, int kWidth>
  JAXHEAP_NOINLINE void ApplyToColumns(const Step<Packet>* steps, Packet* first,
                                       RunningSum<Packet>* totals) const {
    const int64_t run = run_, stride = n_;
    Packet sums[kWidth] = {};
    for (int64_t done = 0; done < run; ++done) {
      const int64_t i = kAdjoint ? run - 1 - done : done;
      Packet factor = kAdjoint ? steps[i].spread : steps[i].gather;
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        sums[c] = MulAdd<kAdjoint, kAdjoint>(factor, first[i * stride + c], sums[c]);
      }
    }
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) sums[c] = totals[c].template Scan<kAdjoint>(sums[c]);
    for (int64_t done = 0; done < run; ++done) {
      const int64_t i = kAdjoint ? run - 1 - done : done;
      Step<Packet> step = steps[i];
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        step.template Apply<kAdjoint>(sums[c], sums[c], first[i * stride + c]);
      }
    }
  }

  // The adjoint of stage k on Q. Before it, row k is that of the identity, and column k is zero.
  void Form(int64_t k) const {
    for (int64_t c = k; c < n_; ++c) sums_[c] = {Packet(), Packet()};
    sums_[k].high = Broadcast<Packet>(Conj(ends_[k].close));
    for (int64_t top = rows_ - run_; top >= 0; top -= run_) {
      Spread(StepsOf(k, top), a_[top] + k, sums_[k].high);
      Apply</*kAdjoint=*/true>(k, top, k + 1);
    }
    const auto [row, lane] = PlaceOf(k);
    for (int64_t c = k; c < n_; ++c) {
      a_[row][c] = Select(LaneNumbers<T>() == static_cast<T>(lane),
                          Mul(Broadcast<Packet>(Conj(ends_[k].open)), sums_[c].high), a_[row][c]);
    }
  }

  // The adjoint on a column of zeros, which leaves its sum as it is.
  JAXHEAP_INLINE void Spread(const Step<Packet>* steps, Packet* first, Packet sum) const {
    const int64_t run = run_, stride = n_;
    for (int64_t i = 0; i < run; ++i) first[i * stride] = Mul(Conj(steps[i].gather), sum);
  }

  const QrProblem<E>& p_;
  const int64_t n_, tiles_, run_, rows_;  // A lane has `run_` rows in a tile, and `rows_` in all.
  const Matrix<Packet> a_;
  V* const weights_;
  Step<Packet>* const steps_;  // of all stages for Q, or else of one stage in one tile
  RunningSum<Packet>* const sums_;
  V* const units_;  // of the columns, and then their inverses
  Ends* const ends_;
  E *const r_, *const last_tile_;
  RunningSum<V> norm2_;
  V lightest_;
};

}  // namespace

template <class E>
bool FactorNarrow(const QrProblem<E>& p, int64_t index) {
  assert(p.m > p.n && p.r_rows == p.n && !(p.q && p.generators));
  bool done = false;
  if constexpr (kSpecialCases) {
    WithWorkspace<NarrowQr<E>>(p, [&](NarrowQr<E>& work) { done = work.Run(index); });
  }
  return done;
}

#define JAXHEAP_INSTANTIATE(E) template bool FactorNarrow(const QrProblem<E>&, int64_t);
JAXHEAP_FOR_ELEMENTS(JAXHEAP_INSTANTIATE)
#undef JAXHEAP_INSTANTIATE

}  // namespace jaxheap::JAXHEAP_ISA
