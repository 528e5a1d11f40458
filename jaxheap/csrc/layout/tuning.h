// Every threshold and cost that was found by timing. Each chooses between ways to the same result,
// up to rounding, and none that changes the rounding may depend on the number of threads.
//
// The shape of a register tile stands with the loop that is unrolled for it, and the limits that
// accuracy sets stand in givens/compensated.h.
#pragma once

#include "simd/numbers.h"

namespace jaxheap::JAXHEAP_ISA {

// Caches

// The data caches of one core, as on recent x86 and Arm servers.
constexpr int64_t kL1Bytes = 32768, kL2Bytes = 1'000'000;
// The most memory for a group in the batched layout. It passes in order, so some may spill.
constexpr double kGroupBytes = 1.5 * kL2Bytes;
// Updates and TSQR do less arithmetic on each entry, and cannot hide that spill.
constexpr double kLightGroupBytes = kL2Bytes;
// Plain rotations do more, and with too few columns to fill a packet they have no better layout.
constexpr double kPathGroupBytes = 2 * kL2Bytes, kNarrowPathGroupBytes = 8 * kL2Bytes;
// Register tiles read the matrix only once.
constexpr double kTiledGroupBytes = 2.2 * kL2Bytes;
// A panel under plain rotations leaves most of the cache to their coefficients.
constexpr int64_t kPathPanelBytes = 3 * kL2Bytes / 10;
// In a larger matrix, rows that lie a multiple of kAliasBytes apart compete for a few cache sets.
constexpr int64_t kUnpaddedBytes = kL1Bytes / 2, kAliasBytes = 256;
// A group up to this size is fetched while the one before it is loaded, at least kFarAhead bytes
// ahead. A larger one could not wait in cache, and is fetched kNearAhead bytes ahead in itself.
constexpr int64_t kPrefetchedGroupBytes = 2 * kL1Bytes, kFarAhead = 2048, kNearAhead = 512;
// So many fast stages pass over so many rows of a panel, while those are in the first-level cache.
constexpr int64_t kTileStages = 144, kTileRows = 96;
// So many rows of a group's Q stay in the first-level cache between two uses.
constexpr int64_t kRowsInCache = 36;
// A tile of one narrow matrix leaves a part of that cache to its steps and sums.
constexpr int64_t kNarrowTileBytes = 3 * kL1Bytes / 4;
// gemm keeps a panel of B of this depth in the first-level cache, and rows of A in the second.
constexpr int64_t kGemmDepth = 192;
template <class E>
constexpr int64_t kGemmRows = sizeof(E) > 8 ? 48 : 96;

// Threads

// Waking a thread takes some tens of microseconds; it must get several times that much to do.
constexpr double kCyclesPerThread = 150e3;
// A task must repay setting up its workspace. A piece of a minimum-norm batch sets up several.
constexpr double kCyclesPerTask = 40e3, kCyclesPerPiece = 60e3;
// With this many matrices for each thread, idle time at the end costs less than sharing a matrix.
constexpr int64_t kMatricesPerThread = 4;
// Pivoting threads meet at every stage, so each needs this many real packets in between.
constexpr int64_t kPacketsPerThread = 6000;
// A pass over Q that does little arithmetic takes about this many packets in one task.
constexpr int64_t kPacketsPerTask = 4096;
// A task writes so many rows of a packed R back.
constexpr int64_t kPackedRowsPerTask = 32;
// A tall QᴴZ is summed from parts of at least so many rows, and so many for each column of Q.
constexpr int64_t kPartRows = 768, kPartAspect = 8;

// Panels

// Six vectors of sums hide the latency of a multiply-add, and leave room in 16 registers.
template <class Packet>
constexpr int kPanelPackets = kIsComplex<Packet> ? 3 : 6;
// So many packets pay for fetching a plain rotation. Panels are one to four times as wide.
template <class N>
constexpr int64_t kPathPackets = kIsComplex<N> ? 2 : 4;

// Routes

// Up to so many rows, or without Q so many columns, one matrix is quicker a stage at a time than by
// panels. So is one with zeros at the foot of its columns. It must take at most kSmallBytes.
constexpr int64_t kSmallRows = 40, kSmallBytes = 2 * kL1Bytes;
// Vectors run down the columns of one matrix if it has at most so many, and is tall enough.
template <class E>
constexpr int64_t kNarrowRouteColumns = kLanes<RealOf<E>> >= 8   ? 28
                                        : kLanes<RealOf<E>> == 4 ? 20
                                                                 : 14;
constexpr int64_t kNarrowRouteRows = 24, kNarrowRouteAspect = 6;
// Beyond this size a very tall one is quicker by TSQR, which uses all threads.
constexpr int64_t kNarrowRouteBytes = kL2Bytes / 5;
// From so many rows it also pays for lstsq and pivoting to take a narrow matrix to a triangle
// first.
constexpr int64_t kReducedRows = 256;
// One implicit Q this tall is prepared with vectors that run down its columns.
constexpr int64_t kPreparedRows = 128, kPreparedAspect = 8;
// If it is not, so many columns of B are multiplied in that way sooner than its steps are
// generated.
constexpr int64_t kUnpreparedColumns = 16, kUnpreparedColumnsIfRescaling = 48;
// A panel of so few columns is limited by the latency of its sums, so TSQR pays sooner.
constexpr int64_t kNarrowColumns = 16, kNarrowTsqrAspect = 80;
// Otherwise it must repay its second pass over Q, which is easier once all stages are compensated.
constexpr int64_t kTsqrRows = 2048, kTsqrAspect = 32, kCompensatedTsqrAspect = 14;
// A block has about kBlockRows rows, to stay in cache, and at least kBlockAspect for each column.
constexpr int64_t kBlockRows = 224, kBlockAspect = 7;
// A narrow matrix of fewer rows is cut into kFewBlocks, which fill the lanes of any instruction
// set.
constexpr int64_t kFewBlocksRows = 4096, kFewBlocks = 16;
// Tiles beat narrow panels above so many columns, and single matrices up to so many.
constexpr int64_t kUntiledColumns = 12, kMostTiledColumns = 64;
// They beat single matrices only if the batch fills this share of each thread's lanes.
constexpr double kTiledFill = 0.7;
// From this size a square R lends its memory to the steps, which saves about a fifth of the peak.
constexpr int64_t kPackedRSize = 256;
// With so many stages the strong path is quicker as the weak path on the rows in reverse.
constexpr int64_t kUpsideDownStages = 96;
// On a matrix this tall, the phases of another path take less time than its rotations.
constexpr int64_t kPhaseRows = 512, kPhaseAspect = 4;
// From so many columns, though, the phases of the tree path take rotations on every row.
constexpr int64_t kTreePhaseColumns = 64;
// lstsq takes a matrix this tall in halves: their stages stay nearer in cache.
constexpr int64_t kHalvedRows = 1024, kHalvedAspect = 8;
// From this size a few triangular solves test the rank sooner than the inverse does.
constexpr int64_t kProbedSize = 96;
// From so many new rows, r_update repays the weights of fast Givens rotations.
constexpr int64_t kWeightedRows = 4;
// Beyond so many rows, the plain loops of the batched qr_complement lose to gemm.
constexpr int64_t kComplementRows = 64;
// trtri inverts a triangle up to this size by substitution, as gemm would mostly pack.
constexpr int64_t kTrtriLeaf = 48;
// The derivative of a small matrix multiplies so many rows of Q at a time.
constexpr int64_t kSmallBlockRows = 96;

// Costs. The coefficients in each model are rough cycles, fitted to timings.

// The cycles for a group in the batched layout, and for one matrix in the single layout.
struct Cost {
  double group, matrix;
  double room = kGroupBytes;  // the most memory for a group
  double bytes = 0;           // what a group keeps using; 0 means all of its workspace
};

// One multiply-add on a packet in memory.
template <class E>
constexpr double kPacketCycles = kIsComplex<E> ? 4 : 1.2;
// One plain rotation of two packets in memory.
template <class E>
constexpr double kRotationCycles = kIsComplex<E> ? 7 : 2.5;
// Copying or rephasing one element.
template <class E>
constexpr double kCopyCycles = 0.1 * sizeof(E);

template <class E>
double GemmCycles(int64_t rows, int64_t columns, int64_t depth) {
  return (kIsComplex<E> ? 2.5 : 0.6) * rows * columns * (depth + 16) / kLanes<RealOf<E>>;
}

// Reading an entry of a matrix and the one opposite, which lies in another cache line.
constexpr double kTransposeCycles = 3;
// qr_update on a packet of Q: rotating it, moving it in and out, projecting on it, and adding its
// square.
constexpr double kRotateQCycles = 5, kMoveQCycles = 14, kProjectQCycles = 10, kWeighQCycles = 4;

// TSQR takes about as long as a product that is four times as deep.
template <class E>
double TsqrCycles(int64_t m, int64_t n) {
  return GemmCycles<E>(m, n, 4 * n);
}

// Multiplying a group of TSQR's blocks by their triangles.
template <class E>
double BlockGemmCycles(int64_t rows, int64_t n) {
  return kPacketCycles<E> * rows * n * (5 + 0.3 * n);
}

// Finding the phases of diag(R) on another path, and imposing them.
template <class E>
double PhaseCycles(int64_t m, int64_t n) {
  return m * n * (5 + kCopyCycles<E> * Min(m, n));
}

// The columns that a step meets on average in R and in Q: a stage leaves earlier ones alone.
inline double MeanColumns(int64_t k, int64_t n, int64_t q_columns) {
  return n - 0.4 * k + (q_columns ? q_columns - 0.4 * k : 0);
}

// k stages of fast Givens rotations on m rows, each applied to so many columns.
template <class E>
Cost FastGivensCost(int64_t m, int64_t k, double columns) {
  const double steps = k * (m - 0.5 * (k - 1));
  return {.group = 100.0 * k + steps * (15 + kPacketCycles<E> * columns),
          .matrix = 100.0 * k + steps * (15 + kPacketCycles<E> * columns / kLanes<RealOf<E>>),
          .bytes = (2 * steps + m * columns) * sizeof(PacketOf<E>)};
}

// The same on one matrix whose vectors run down its columns.
template <class E>
double NarrowRouteCycles(int64_t m, int64_t k, double columns) {
  return 150.0 * k + k * m * (22 + 1.6 * kPacketCycles<E> * columns) / kLanes<RealOf<E>>;
}

// `copies` of k phase-factored stages on m rows, which keep `entries` besides their steps.
template <class E>
Cost PathCost(int64_t m, int64_t k, double columns, double entries, double copies = 1) {
  constexpr int64_t kSize = kLanes<RealOf<E>>;
  const double steps = copies * k * (m - 0.5 * (k + 1));
  const double fixed = 300 + 150 * copies * k + (kIsComplex<E> ? 40 : 25) * steps;
  return {.group = fixed + steps * columns * kRotationCycles<E> + 6 * entries,
          .matrix = fixed + steps * (1 + columns / kSize) * kRotationCycles<E> + entries,
          .room = columns < kSize ? kNarrowPathGroupBytes : kPathGroupBytes,
          .bytes = (entries + 2 * steps) * sizeof(PacketOf<E>)};
}

// An update: the entries read or written, the steps on pairs of rows, and the pairs of entries in
// those.
template <class E>
Cost UpdateCost(double entries, double steps, double pairs) {
  const double parts = (1 + kIsComplex<E>)*entries, arithmetic = kRotationCycles<E> * pairs;
  return {.group = 3 * parts + 30 * steps + arithmetic + 200,
          .matrix = (1.5 * parts + arithmetic) / kLanes<RealOf<E>> + 60 * steps,
          .room = kLightGroupBytes};
}

template <class E>
Cost TrsmCost(int64_t k, int64_t columns) {
  constexpr int64_t kSize = kLanes<RealOf<E>>;
  const double entries = (kIsComplex<E> ? 1.5 : 0.4) * k * (k + 60);
  return {kPacketCycles<E> * k * (k * (4 + 0.4 * columns) + 6 * columns) + 100,
          300 + 25.0 * k + entries * Min<double>(2 * columns, columns + kSize) / kSize};
}

// Whether plain substitution ends before either layout would have repaid its set-up.
template <class E>
bool IsTinyTrsm(int64_t batch, int64_t k, int64_t columns) {
  return (kIsComplex<E> ? 2 : 1) * batch * columns * k * (k + 8) <= 400;
}

template <class E>
Cost RankCost(int64_t k) {
  return {kPacketCycles<E> * k * k * (8 + 0.1 * k) + 100,
          GemmCycles<E>(k, k, k) / 4 + 15.0 * k * k + 1000};
}

// A single matrix also pays for a rank test and a solve that allocate their own memory.
template <class E>
Cost LstsqCost(int64_t m, int64_t n, int64_t columns) {
  const Cost stages = FastGivensCost<E>(m, n, n + columns);
  return {stages.group, stages.matrix + 15.0 * n * n + 2000};
}

// The pushforward and the pullback take about the same arithmetic.
template <class E>
Cost QrDerivativeCost(int64_t m, int64_t n) {
  const int64_t k = Min(m, n);
  return {kPacketCycles<E> * m * n * (20 + 1.7 * k) + 300,
          3.5 * GemmCycles<E>(m, n, k) + 35.0 * k * k + 3000};
}

// Whether no product in the derivative is worth a second thread, so that one workspace serves.
template <class E>
bool IsSmallDerivative(int64_t m, int64_t n) {
  return GemmCycles<E>(m, n, Min(m, n)) < 2 * kCyclesPerThread;
}

template <class E>
Cost SmallQrDerivativeCost(int64_t m, int64_t n) {
  const int64_t k = Min(m, n), padded = CeilDiv(n, kLanes<RealOf<E>>) * kLanes<RealOf<E>>;
  return {QrDerivativeCost<E>(m, n).group, 3.2 * GemmCycles<E>(m, padded, k) + 4.0 * k * k + 500};
}

template <class E>
Cost ComplementCost(int64_t m, int64_t k) {
  return {.group = (kIsComplex<E> ? 3 : 1) * m * (5.0 * k * (m - k) + 10.0 * m),
          .matrix = 3 * GemmCycles<E>(m, m - k, k) + 2.0 * m * m + 3000,
          .room = m <= kComplementRows ? std::numeric_limits<double>::infinity() : 0};
}

}  // namespace jaxheap::JAXHEAP_ISA
