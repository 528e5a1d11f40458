// qr of one tall, narrow matrix, with vectors that run down its columns.
//
// The rows are cut into tiles, and each lane takes a run of consecutive rows of a tile. A stage is
// that of givens/fast_stages.h, whose only chains are the running sums S and E². One pass over a
// tile adds up each lane's terms, a scan across the lanes gives each its starting sum, and a second
// pass takes the steps. Runs are short and tiles are added with compensation, so the sums keep
// their digits at any height.
//
// Only those sums go from one tile to the next, so a tile takes all its stages while it is in the
// first-level cache. The first tile holds all the pivots. A pivot's row is taken out of it when its
// stage begins, and leaves zeros behind.
//
// Fast Givens rotations need pivots that are not tiny, and a dummy variable may have none for many
// rows. Such a matrix is *damped*: the pivots come from δI on top of it, for a δ far below
// rounding. If δR⁻¹, the top of that Q, is too small to affect the orthogonality of the rest, the
// factors are those of the matrix itself.

#include <algorithm>

#include "givens/fast_stages.h"
#include "layout/scaling.h"
#include "qr/operands.h"
#include "qr/single_routes.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// Sums over the tiles so far, each as high + low.
template <class E>
struct RunningSums {
  using T = RealOf<E>;
  E *high, *low;

  JAXHEAP_INLINE RunningSums From(int64_t index) const { return {high + index, low + index}; }

  // Adds the lanes to a sum in order, or kUpwards in reverse. Returns the sum that each lane met.
  template <bool kUpwards, class Packet>
  JAXHEAP_INLINE Packet Scan(int64_t index, Packet terms) const {
    auto* const own_low = reinterpret_cast<ElementOf<Packet>*>(low + index);
    const Packet start = Broadcast<Packet>(*own_low);
    Packet before = start;
    WhileConstant<__builtin_ctz(kLanes<T>)>([&](auto round) JAXHEAP_LAMBDA {
      using Pattern = Neighbour<1 << round()>;
      auto neighbour = [](auto x) JAXHEAP_LAMBDA { return Shuffle<Pattern>(x, x); };
      const Packet other = PartByPart(neighbour, terms);
      const auto other_is_above = neighbour(LaneNumbers<T>()) < LaneNumbers<T>();
      before = Plus(before, Select(kUpwards ? ~other_is_above : other_is_above, other, Packet()));
      terms = Plus(terms, other);
      return true;
    });
    *own_low = FirstLane(Plus(start, terms));
    return Plus(Broadcast<Packet>(*reinterpret_cast<ElementOf<Packet>*>(high + index)), before);
  }

  // `count` is a multiple of the lanes.
  void CarryAll(int64_t count) const {
    T *const highs = reinterpret_cast<T*>(high), *const lows = reinterpret_cast<T*>(low);
    for (int64_t i = 0; i < count * (1 + kIsComplex<E>); i += kLanes<T>) {
      auto new_high = LoadVector(highs + i), new_low = LoadVector(lows + i);
      Carry(new_high, new_low);
      StoreVector(new_high, highs + i), StoreVector(new_low, lows + i);
    }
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
        run_(RunFor(p_.m, n_)),
        tiles_(CeilDiv(p_.m, kLanes<T> * run_)),
        sum_count_(CeilDiv(n_ * n_, kLanes<T>) * kLanes<T>),
        tile_{arena.Take<Packet>(run_ * n_), run_, n_, n_},
        weights_(arena.Take<V>(2 * run_)),
        units_(arena.Take<V>(2 * n_)),
        sums_{arena.Take<E>(sum_count_), arena.Take<E>(sum_count_)},
        ends_(arena.Take<Ends>(n_)),
        steps_(arena.Take<Step<Packet>>(p_.q ? tiles_ * n_ * run_ : run_)),
        last_tile_(arena.Take<E>(kLanes<T> * run_ * n_)) {}

  bool Run(int64_t index) {
    // The kinds and the generators depend on the true pivots.
    if (!Triangle(index, false) && (p_.kinds || p_.generators || !Triangle(index, true))) {
      return false;
    }
    if (!p_.q) return true;
    ClearSums();
    for (int64_t k = 0; k < n_; ++k) SumsOf(k).high[k] = Conj(ends_[k].close);
    for (int64_t t = tiles_ - 1; t >= 0; --t) {
      Form(t);
      Move(QOf(p_, index), t);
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

  // The rows of a lane in a tile: an even number, which leaves little of the last tile empty.
  static int64_t RunFor(int64_t m, int64_t n) {
    const int64_t fitting = kNarrowTileBytes / (2 * n * int64_t{sizeof(Packet)});
    const int64_t most = std::clamp<int64_t>(fitting, kShortColumn / 4, kShortColumn / 2);
    const int64_t pairs = CeilDiv(m, 2 * kLanes<T>);
    return 2 * Max(CeilDiv(pairs, CeilDiv(pairs, most)), CeilDiv(n, 2 * kLanes<T>));
  }

  // Those of stage k: E² at index k, and S of each later column at its own.
  JAXHEAP_INLINE RunningSums<E> SumsOf(int64_t k) const { return sums_.From(k * n_); }
  void ClearSums() const {
    for (E* part : {sums_.high, sums_.low}) std::memset(part, 0, sum_count_ * sizeof(E));
  }

  // An entry of the first tile. Setting it writes a whole packet, which is soon read as one.
  JAXHEAP_INLINE E Get(uint32_t row, int64_t column) const {
    return GetEntry<E>(tile_[row % uint32_t(run_)] + column, row / uint32_t(run_));
  }
  JAXHEAP_INLINE void Set(uint32_t row, int64_t column, E entry) const {
    const auto lane = LaneNumbers<T>() == static_cast<T>(row / uint32_t(run_));
    Packet& packet = tile_[row % uint32_t(run_)][column];
    packet = Select(lane, Broadcast<Packet>(entry), packet);
  }

  JAXHEAP_INLINE Step<Packet>* StepsOf(int64_t t, int64_t k) const {
    return p_.q ? steps_ + (t * n_ + k) * run_ : steps_;
  }

  // Loads tile t, padded with zeros, or stores it if the matrix is not const.
  template <class Entry>
  void Move(View<Entry> matrix, int64_t t) const {
    constexpr bool kLoad = std::is_const_v<Entry>;
    const int64_t rows = kLanes<T> * run_, used = Min(p_.m - t * rows, rows);
    auto move = [&](View<Entry> from) {
      MoveGroup(from.data, BlocksOf(from, run_), {0, kLanes<T>}, tile_);
    };
    matrix = matrix.From(t * rows, 0);
    if (used == rows) return move(matrix);
    const Strides order =
        matrix.across == 1 ? Strides() : Strides::Transposed(rows, n_, matrix.down < 0);
    const View<E> padded = MatrixIn(last_tile_, order, 0, rows, n_);
    if constexpr (kLoad) {
      const int64_t filled = matrix.across == 1 ? used * n_ : 0;
      std::fill(last_tile_ + filled, last_tile_ + rows * n_, E());
      CopyEntries(matrix, padded, used, n_);
    }
    move(padded);
    if constexpr (!kLoad) CopyEntries<E>(padded, matrix, used, n_);
  }

  // Stores R. False if a stage was unsafe.
  bool Triangle(int64_t index, bool damped) {
    const View<const E> a = AOf(p_, index);
    damped_ = damped;
    std::fill_n(units_, n_, V());
    // Without damping the first tile sets the scales, and Close checks that they have served.
    for (int64_t t = damped ? tiles_ - 1 : 0; t >= 0; --t) Move(a, t), RaiseToLargest();
    const bool scaled = FindUnits();
    ClearSums();
    for (int64_t t = 0; t < tiles_; ++t) {
      if (t > 0) Move(a, t);
      if (scaled) ScaleColumns(tile_, units_ + n_);
      if (!Eliminate(t)) return false;
      if (p_.generators) Move(MatrixIn(p_.generators, index, p_.m, n_), t);
    }
    return Close(ROf(p_, index)) && (!damped || DampingIsNegligible());
  }

  // Raises `units_` to the largest entries in the tile's columns.
  void RaiseToLargest() const {
    for (int64_t c = 0; c < n_; c += kWidestPanel) {
      WithConstant<kWidestPanel>(n_ - c, [&](auto width) JAXHEAP_LAMBDA {
        FindLargest<width()>(tile_.Packets(c, width()), units_ + n_ + c);
      });
    }
    for (int64_t c = 0; c < n_; ++c) units_[c] = Max(units_[c], units_[n_ + c]);
  }

  // Turns those into scales as FindScales does, with one for all the lanes of a column.
  bool FindUnits() const {
    auto larger = [](V x, V y) JAXHEAP_LAMBDA { return Max(x, y); };
    for (int64_t c = 0; c < n_; ++c) units_[c] = Splat<V>(FoldLanes(units_[c], larger));
    const ScaleTo target = damped_ ? ScaleTo::kHeadroom : ScaleTo::kHeadroomIfNeeded;
    // A column of zeros needs a column of Q too. It gets that of a unit vector, and a unit of zero.
    bool empty[kNarrowRouteColumns<E>];
    for (int64_t c = 0; c < n_; ++c) {
      empty[c] = damped_ && units_[c][0] == 0;
      if (!empty[c]) continue;
      units_[c] = Splat<V>(1);
      Set(c, c, Plus(Get(c, c), One<E>()));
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
      if (t == 0 && !Open(k)) return false;
      const int64_t count = n_ - k - 1, first = count / CeilDiv(count + 1, kMost);
      WithConstant<kMostGenerating + 1>(
          first + 1, [&](auto width) JAXHEAP_LAMBDA { Generate<width() - 1>(k, StepsOf(t, k)); });
      Apply</*kAdjoint=*/false>(t, k, k + 1 + first);
      if (t == 0 && p_.generators) Set(k, k, ends_[k].pivot);
    }
    sums_.CarryAll(sum_count_);
    V lightest = weights_[0];  // Weights only fall. One that became NaN has spoilt a sum.
    for (int64_t i = 1; i < run_; ++i) lightest = Min(lightest, weights_[i]);
    return damped_ || !Any(Givens::TinyWeight(lightest));
  }

  // Starts the sums of stage k from its pivot's row. False if the pivot is tiny.
  bool Open(int64_t k) {
    if (damped_) {
      SumsOf(k).high[k] = FromReal<E>(Damping() * Damping());
      return true;
    }
    const E pivot = Get(k, k);
    const T weight = weights_[k % run_][k / run_];
    const FastGivens<E> start(pivot, weight);
    ends_[k] = {Times(pivot, Sqrt(weight)), start.open(), E()};
    for (int64_t c = k; c < n_; ++c) {
      SumsOf(k).high[c] = Mul(start.open(), Get(k, c));
      Set(k, c, E());
    }
    SumsOf(k).high[k] = FromReal<E>(Re(SumsOf(k).high[k]));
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
      ends_[k].close = Times(phase, InverseRoot(Re(sums[k])));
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
    const RunningSums<E> totals = SumsOf(k).From(k);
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
    for (int64_t pieces = CeilDiv(n_ - column, kMost); pieces > 0; --pieces) {
      const int64_t width = pieces == 1 ? n_ - column : (n_ - column) / pieces;
      WithConstant<kMost>(width, [&](auto width) JAXHEAP_LAMBDA {
        ApplyToColumns<kAdjoint, width()>(StepsOf(t, k), tile_.data + column,
                                          SumsOf(k).From(column));
      });
      column += width;
    }
  }

  template <bool kAdjoint, int kWidth>
  JAXHEAP_NOINLINE void ApplyToColumns(const Step<Packet>* steps, Packet* first,
                                       RunningSums<E> totals) const {
    const int64_t run = run_, stride = n_;
    Packet halves[2][kWidth] = {}, sums[kWidth];  // Two sums for a column hide their latency.
    for (int64_t pair = 0; pair < run; pair += 2) {
      JAXHEAP_UNROLL
      for (int h = 0; h < 2; ++h) {
        const Packet factor = kAdjoint ? steps[pair + h].spread : steps[pair + h].gather;
        const Packet* const row = first + (pair + h) * stride;
        JAXHEAP_UNROLL
        for (int c = 0; c < kWidth; ++c) {
          halves[h][c] = MulAdd<kAdjoint, kAdjoint>(factor, row[c], halves[h][c]);
        }
      }
    }
    JAXHEAP_UNROLL
    for (int c = 0; c < kWidth; ++c) {
      sums[c] = totals.template Scan<kAdjoint>(c, Plus(halves[0][c], halves[1][c]));
    }
    for (int64_t done = 0; done < run; ++done) {
      const int64_t i = kAdjoint ? run - 1 - done : done;
      Step<Packet> step = steps[i];
      JAXHEAP_UNROLL
      for (int c = 0; c < kWidth; ++c) {
        step.template Apply<kAdjoint>(sums[c], sums[c], first[i * stride + c]);
      }
    }
  }

  // Fills the tile with its rows of Q. Before the adjoint of stage k, column k is zero there.
  void Form(int64_t t) const {
    const int64_t run = run_, stride = n_;
    for (int64_t k = n_ - 1; k >= 0; --k) {
      const Step<Packet>* const steps = StepsOf(t, k);
      const RunningSums<E> sums = SumsOf(k);
      const Packet sum = Broadcast<Packet>(sums.high[k]);
      Packet* const column = tile_.data + k;
      for (int64_t i = 0; i < run; ++i) column[i * stride] = Mul(Conj(steps[i].gather), sum);
      Apply</*kAdjoint=*/true>(t, k, k + 1);
      if (t > 0 || damped_) continue;
      for (int64_t c = k; c < n_; ++c) {
        Set(k, c, Mul(Conj(ends_[k].open), Plus(sums.high[c], sums.low[c])));
      }
    }
    sums_.CarryAll(sum_count_);
  }

  const QrProblem<E>& p_;
  const int64_t n_, run_, tiles_, sum_count_;
  const Matrix<Packet> tile_;
  V* const weights_;  // of the tile's rows, and then their shares of E²
  V* const units_;    // of the columns, and then their inverses
  const RunningSums<E> sums_;
  Ends* const ends_;
  Step<Packet>* const steps_;  // of all stages for Q, or else of one stage in one tile
  E* const last_tile_;
  bool damped_ = false;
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
