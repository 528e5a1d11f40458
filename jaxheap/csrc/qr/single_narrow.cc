// qr of one tall, narrow matrix, with vectors that run down its columns as in givens/row_tiles.h.
//
// Only the running sums go from one tile to the next, so a tile takes all its stages while it is in
// the first-level cache. The first tile holds all the heaps' rows. Each is taken out of it at its
// stage, and leaves zeros behind.
//
// Fast Givens rotations need pivots that are not tiny, and a dummy variable may have none for many
// rows. Such a matrix gets a second try. Its generators depend on the true rotations, so for those
// a stage waits for an entry that is not zero, and exchanges that row with the heap's. Otherwise
// the matrix is *damped*: the pivots come from δI on top of it, for a δ far below rounding. If
// δR⁻¹, the top of that Q, is too small to affect the orthogonality of the rest, the factors are
// those of the matrix itself.

#include <algorithm>

#include "givens/fast_stages.h"
#include "givens/row_tiles.h"
#include "qr/operands.h"
#include "qr/single_routes.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class E>
class NarrowQr {
 public:
  using Packet = PacketOf<E>;
  using T = RealOf<E>;
  using V = RealOf<Packet>;

  NarrowQr(Arena& arena, const QrProblem<E>& problem)
      : p_(problem),
        n_(p_.n),
        run_(Max(TileRun<E>(p_.m, n_), 2 * CeilDiv(n_, 2 * kLanes<T>))),
        tile_(arena, p_.m, n_, run_),
        tiles_(tile_.count()),
        weights_(arena.Take<V>(2 * run_)),
        units_(arena.Take<V>(2 * n_)),
        sums_(arena, n_ * n_),
        ends_(arena.Take<Ends>(n_)),
        steps_(arena.Take<Step<Packet>>(p_.q ? tiles_ * n_ * run_ : run_)) {}

  bool Run(int64_t index) {
    // The kinds depend on the true pivots.
    if (!Triangle(index, false) && (p_.kinds || !Triangle(index, true))) return false;
    if (!p_.q) return true;
    sums_.Clear();
    for (int64_t k = 0; k < n_; ++k) SumsOf(k).high[k] = Conj(ends_[k].close);
    for (int64_t t = tiles_ - 1; t >= 0; --t) {
      Form(t);
      tile_.Move(QOf(p_, index), t);
    }
    return true;
  }

 private:
  using Givens = FastGivens<Packet>;
  // The columns in a pass. The one that generates has fewer registers to spare.
  static constexpr int kMost = kPanelPackets<Packet>, kMostGenerating = kMost - 1;

  struct Ends {
    E pivot, open, close;  // as in Stage
  };

  // Those of stage k: E² at index k, and S of each later column at its own.
  JAXHEAP_INLINE SumsView<E> SumsOf(int64_t k) const { return sums_.From(k * n_); }

  JAXHEAP_INLINE Step<Packet>* StepsOf(int64_t t, int64_t k) const {
    return p_.q ? steps_ + (t * n_ + k) * run_ : steps_;
  }

  // Stores R. False if a stage was unsafe.
  bool Triangle(int64_t index, bool second_try) {
    const View<const E> a = AOf(p_, index);
    exchanges_ = second_try && p_.generators, damped_ = second_try && !p_.generators;
    // At first one tile sets the scales, and Close checks that they have served.
    tile_.FindLargest(a, second_try ? tiles_ : 1, units_);
    const bool scaled = FindUnits();
    sums_.Clear();
    for (int64_t t = 0; t < tiles_; ++t) {
      if (t > 0) tile_.Move(a, t);
      if (scaled) ScaleColumns(tile_, units_ + n_);
      if (!Eliminate(t)) return false;
      if (p_.generators) tile_.Move(MatrixIn(p_.generators, index, p_.m, n_), t);
    }
    return Close(ROf(p_, index)) && (!damped_ || DampingIsNegligible());
  }

  // Turns the largest entries, in `units_`, into scales.
  bool FindUnits() const {
    const ScaleTo target = damped_ || exchanges_ ? ScaleTo::kHeadroom : ScaleTo::kHeadroomIfNeeded;
    // A column of zeros needs a column of Q too. It gets that of a unit vector, and a unit of zero.
    bool empty[kNarrowRouteColumns<E>];
    for (int64_t c = 0; c < n_; ++c) {
      empty[c] = damped_ && units_[c][0] == 0;
      if (!empty[c]) continue;
      units_[c] = Splat<V>(1);
      tile_.Set(c, c, Plus(tile_.Get(c, c), One<E>()));
    }
    const bool scaled = FindScales(Matrix<V>{units_, 1, n_, n_}, target, units_, units_ + n_);
    for (int64_t c = 0; c < n_; ++c) units_[c] = empty[c] ? V() : units_[c];
    return scaled;
  }

  // δ, for columns that reach 2^kHeadroom. No weight can fall below (δ / the length of its row)²,
  // which leaves all the products of a step in range.
  static T Damping() { return PowerOfTwo<T, kHeadroom<T> - kLargestExponent<T> / 3>(); }

  // Bounds the row sums of |δR⁻¹| by back substitution on the sizes of R's entries.
  bool DampingIsNegligible() const {
    T bounds[kNarrowRouteColumns<E>];
    for (int64_t k = n_ - 1; k >= 0; --k) {
      const E* const sums = SumsOf(k).high;
      bounds[k] = Damping() / Sqrt(Re(sums[k]));
      for (int64_t c = k + 1; c < n_; ++c) {
        bounds[k] += Sqrt(Abs2(Over(sums[c], Re(sums[k])))) * bounds[c];
      }
      if (!(n_ * bounds[k] * bounds[k] < std::numeric_limits<T>::epsilon() / 4)) return false;
    }
    return true;
  }

  // Takes tile t through all the stages, and leaves their generators in it if those are wanted.
  // False if one is unsafe.
  bool Eliminate(int64_t t) {
    std::fill_n(weights_, run_, Splat<V>(1));
    for (int64_t k = 0; k < n_; ++k) {
      const int64_t none = tile_.height();
      int64_t pivot_row = t == 0 ? k : none;
      if (exchanges_ && Waits(k)) {
        pivot_row = tile_.FirstNonzero(k);
        if (t == 0 && pivot_row != k) Hold(k);
        if (pivot_row == none) continue;
      }
      if (pivot_row != none && !Open(k, pivot_row)) return false;
      const int64_t count = n_ - k - 1, first = count / CeilDiv(count + 1, kMost);
      WithConstant<kMostGenerating + 1>(
          first + 1, [&](auto width) JAXHEAP_LAMBDA { Generate<width() - 1>(k, StepsOf(t, k)); });
      Apply</*kAdjoint=*/false>(t, k, k + 1 + first);
      if (pivot_row != none && p_.generators) tile_.Set(pivot_row, k, ends_[k].pivot);
      if (exchanges_ && !RestoreWeights(k + 1)) return false;
    }
    sums_.CarryAll();
    return damped_ || !Any(Givens::TinyWeight(Lightest()));
  }

  // Weights only fall. One that became NaN has spoilt a sum.
  JAXHEAP_INLINE V Lightest() const {
    V lightest = weights_[0];
    for (int64_t i = 1; i < run_; ++i) lightest = Min(lightest, weights_[i]);
    return lightest;
  }

  // If a weight is tiny, brings all back to 1 for the columns from this one. False if it is too
  // late.
  JAXHEAP_NOINLINE bool RestoreWeights(int64_t column) const {
    const V lightest = Lightest();
    if (!Any(Givens::TinyWeight(lightest))) return true;
    for (int64_t i = 0; i < run_; ++i) {
      ScaleRows(tile_.Rows(i, 1).From(column), Sqrt(weights_[i]));
      weights_[i] = Splat<V>(1);
    }
    return !Any(Givens::LostWeight(lightest));
  }

  T WeightOf(uint32_t row) const { return weights_[row % uint32_t(run_)][row / uint32_t(run_)]; }

  // Whether stage k has no pivot yet. Its sums then hold the heap's row itself.
  bool Waits(int64_t k) const { return Re(SumsOf(k).high[k]) == 0; }
  JAXHEAP_NOINLINE void Hold(int64_t k) const {
    const T scale = Sqrt(WeightOf(k));
    for (int64_t c = k + 1; c < n_; ++c) {
      SumsOf(k).high[c] = Times(tile_.Get(k, c), scale);
      tile_.Set(k, c, E());
    }
  }

  // Starts the sums of stage k from its pivot's row, and leaves there any row that it held. False
  // if the pivot is tiny.
  bool Open(int64_t k, int64_t row) {
    E* const sums = SumsOf(k).high;
    if (damped_) {
      sums[k] = FromReal<E>(Damping() * Damping());
      return true;
    }
    const E pivot = tile_.Get(row, k);
    const T weight = WeightOf(row), scale = Sqrt(weight);
    const FastGivens<E> start(pivot, weight);
    const E turn = exchanges_ ? Over(Phase(pivot), -scale) : E();
    ends_[k] = {Times(pivot, scale), start.open(), E()};
    for (int64_t c = k; c < n_; ++c) {
      const E left = exchanges_ ? Mul(turn, sums[c]) : E();
      sums[c] = Mul(start.open(), tile_.Get(row, c));
      tile_.Set(row, c, left);
    }
    sums[k] = FromReal<E>(Re(sums[k]));
    return !start.Unsafe();
  }

  // Turns the sums into R. False if one is so large that the steps may have left the range.
  bool Close(View<E> r) {
    const T limit = PowerOfTwo<T, 3 * kHeadroom<T>>();
    bool safe = true;
    E deferred = One<E>();
    for (int64_t k = 0; k < n_; ++k) {
      const E* const sums = SumsOf(k).high;
      const E phase = p_.kinds ? KindPhase(p_.kinds[k], ends_[k].pivot, deferred) : One<E>();
      ends_[k].close = Waits(k) ? phase : Times(phase, InverseRoot(Re(sums[k])));
      for (int64_t c = 0; c < n_; ++c) {
        r(k, c) = c < k ? E() : Times(Mul(ends_[k].close, sums[c]), units_[c][0]);
        safe &= Abs(Re(sums[c])) + Magnitude(sums[c]) < limit;
      }
      r(k, k) = Times(phase, Sqrt(Re(sums[k])) * units_[k][0]);
    }
    return safe;
  }

  // Generates the steps of stage k in the tile, and applies them to the next kWidth columns.
  template <int kWidth>
  JAXHEAP_NOINLINE void Generate(int64_t k, Step<Packet>* steps) {
    const int64_t run = run_, stride = n_;
    const SumsView<E> totals = SumsOf(k).From(k);
    V *const weights = weights_, *const shares = weights + run, norm2 = V();
    const bool keeps = p_.generators;
    Packet sums[kWidth + 1] = {}, *row = tile_.data + k;
    for (int64_t i = 0; i < run; ++i, row += stride) {
      const Packet gather = steps[i].gather = Times(Conj(row[0]), weights[i]);
      norm2 += shares[i] = Re(Mul(gather, row[0]));
      JAXHEAP_UNROLL
      for (int c = 1; c <= kWidth; ++c) sums[c] = MulAdd(gather, row[c], sums[c]);
    }
    norm2 = totals.template Scan<false>(0, norm2);
    JAXHEAP_UNROLL
    for (int c = 1; c <= kWidth; ++c) sums[c] = totals.template Scan<false>(c, sums[c]);
    V inverse = 1 / norm2;
    row = tile_.data + k;
    for (int64_t i = 0; i < run; ++i, row += stride) {
      const V weight = weights[i], share = shares[i], before = norm2;
      const Step<Packet> step{steps[i].gather, steps[i].spread = Times(row[0], inverse)};
      inverse = 1 / (norm2 += share);
      weights[i] = Givens::Lighter(weight, share, before, inverse);
      if (keeps) row[0] = Times(row[0], Sqrt(weight));
      JAXHEAP_UNROLL
      for (int c = 1; c <= kWidth; ++c) step.Apply(sums[c], sums[c], row[c]);
    }
  }

  // Stage k or its adjoint in tile t, from a column on.
  template <bool kAdjoint>
  JAXHEAP_INLINE void Apply(int64_t t, int64_t k, int64_t column) const {
    ApplyInTile<kAdjoint, kMost>(StepsOf(t, k), nullptr, tile_.From(column),
                                 SumsOf(k).From(column));
  }

  // Fills the tile with its rows of Q. Before the adjoint of stage k, column k is zero there.
  void Form(int64_t t) const {
    const int64_t run = run_, stride = n_;
    for (int64_t k = n_ - 1; k >= 0; --k) {
      const Step<Packet>* const steps = StepsOf(t, k);
      const SumsView<E> sums = SumsOf(k);
      const Packet sum = Broadcast<Packet>(sums.high[k]);
      Packet* const column = tile_.data + k;
      for (int64_t i = 0; i < run; ++i) column[i * stride] = Mul(Conj(steps[i].gather), sum);
      Apply</*kAdjoint=*/true>(t, k, k + 1);
      if (t > 0 || damped_) continue;
      for (int64_t c = k; c < n_; ++c) {
        tile_.Set(k, c, Mul(Conj(ends_[k].open), Plus(sums.high[c], sums.low[c])));
      }
    }
    sums_.CarryAll();
  }

  const QrProblem<E>& p_;
  const int64_t n_, run_;
  const RowTile<E> tile_;
  const int64_t tiles_;
  V* const weights_;  // of the tile's rows, and then their shares of E²
  V* const units_;    // of the columns, and then their inverses
  const RunningSums<E> sums_;
  Ends* const ends_;
  Step<Packet>* const steps_;  // of all stages for Q, or else of one stage in one tile
  bool exchanges_ = false, damped_ = false;
};

}  // namespace

template <class E>
bool FactorNarrow(const QrProblem<E>& p, int64_t index) {
  assert(p.n <= kNarrowRouteColumns<E> && p.m > p.n && p.r_rows == p.n && !(p.q && p.generators));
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
