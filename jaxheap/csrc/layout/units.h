// What lets one piece of code on phase-factored stages serve both layouts. A unit of work is a
// group of matrices, one per lane, if N is a packet. If N is an element it is one matrix, cut into
// panels of columns that threads may share.
#pragma once

#include "ffi/threads.h"
#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
using PacketFor = Like<N, Vector<ScalarOf<RealOf<N>>>>;
template <class N>
constexpr int64_t kPerPacket = sizeof(PacketFor<N>) / sizeof(N);

template <class N>
constexpr bool kInLanes = kPerPacket<N> == 1;
template <class N>
using ElementOf = Like<N, ScalarOf<RealOf<N>>>;

// The columns of a matrix in panels of at most `most` packets. They depend on the shape alone.
template <class N>
struct Panels {
  using Packet = PacketFor<N>;
  int64_t rows, columns, count, width;

  Panels(int64_t rows, int64_t columns, int64_t most) : rows(rows), columns(columns) {
    const int64_t packets = CeilDiv(columns, kPerPacket<N>);
    count = kInLanes<N> ? packets > 0 : CeilDiv(packets, most);
    width = count ? CeilDiv(packets, count) : 0;
  }
  int64_t First(int64_t index) const { return Min(index * width * kPerPacket<N>, columns); }
  int64_t Packets() const { return rows * width; }
  Matrix<Packet> In(void* memory, int64_t index) const {
    const int64_t own = CeilDiv(First(index + 1) - First(index), kPerPacket<N>);
    return {static_cast<Packet*>(memory), rows, own, own};
  }
};

template <bool kLoad, class T>
JAXHEAP_NOINLINE void Exchange(const T* buffer, int64_t pitch, int64_t count, void* vectors,
                               int64_t size) {
  MoveLanes<kLoad, T>(const_cast<T*>(buffer), pitch, count, static_cast<Vector<T>*>(vectors), size);
}

// Loads or stores all `count` entries of a unit's matrices.
template <bool kLoad, class N>
void MoveEntries(const void* buffer, Group unit, N* entries, int64_t count) {
  using T = ScalarOf<RealOf<N>>;
  const int64_t size = count * (1 + kIsComplex<N>);
  T* own = const_cast<T*>(static_cast<const T*>(buffer)) + unit.first * size;
  if constexpr (kInLanes<N>) {
    Exchange<kLoad>(own, size, unit.count, entries, size);
  } else {
    kLoad ? std::memcpy(entries, own, size * sizeof(T))
          : std::memcpy(own, entries, size * sizeof(T));
  }
}

// Loads or stores a panel of a matrix that has the rows of `packets`.
template <bool kLoad, class N>
JAXHEAP_NOINLINE void MovePanel(const void* buffer, Group unit, const Panels<N>& panels,
                                int64_t index, Matrix<PacketFor<N>> packets) {
  const int64_t size = packets.rows * panels.columns;
  if constexpr (kInLanes<N>) {
    MoveEntries<kLoad>(buffer, unit, packets.data, size);
  } else {
    N* matrix = const_cast<N*>(static_cast<const N*>(buffer)) + unit.first * size;
    for (int64_t c = 0; c < packets.width; c += kMostPackets) {
      const auto part = packets.Packets(c, Min<int64_t>(kMostPackets, packets.width - c));
      const int64_t first = panels.First(index) + c * kPerPacket<N>;
      const int64_t columns = Min(part.width * kPerPacket<N>, panels.columns - first);
      if constexpr (kLoad) {
        LoadPanel<N>(matrix + first, panels.columns, columns, part);
      } else {
        StorePanel<N>(part, columns, matrix + first, panels.columns);
      }
    }
  }
}

// The same for a buffer that holds the transpose. Spare columns repeat the last.
template <bool kLoad, class N>
JAXHEAP_NOINLINE void MoveTransposed(const void* buffer, Group unit, const Panels<N>& panels,
                                     int64_t index, Matrix<PacketFor<N>> packets) {
  using T = ScalarOf<RealOf<N>>;
  constexpr int64_t kParts = 1 + kIsComplex<N>, kRun = 64;
  const int64_t line = packets.rows * kParts;
  PacketFor<N> run[kRun];
  for (int64_t top = 0; top < packets.rows; top += kRun) {
    const int64_t rows = Min(kRun, packets.rows - top);
    for (int64_t c = 0; c < packets.width; ++c) {
      const int64_t first = panels.First(index) + c * kPerPacket<N>;
      const T* own = static_cast<const T*>(buffer) + (unit.first * panels.columns + first) * line;
      for (int64_t i = 0; !kLoad && i < rows; ++i) run[i] = packets[top + i][c];
      Exchange<kLoad>(own + top * kParts, kInLanes<N> ? panels.columns * line : line,
                      kInLanes<N> ? unit.count : Min(kPerPacket<N>, panels.columns - first), run,
                      rows * kParts);
      for (int64_t i = 0; kLoad && i < rows; ++i) packets[top + i][c] = run[i];
    }
  }
}

// Multiplies each column by its factor, and conjugates it on request.
template <class Packet>
JAXHEAP_NOINLINE void ScaleColumns(Matrix<Packet> packets, const RealOf<Packet>* factors,
                                   bool conjugate = false) {
  for (int64_t i = 0; i < packets.rows; ++i) {
    for (int64_t c = 0; c < packets.width; ++c) {
      packets[i][c] = Times(conjugate ? Conj(packets[i][c]) : packets[i][c], factors[c]);
    }
  }
}

// Brings the largest entry of each column to about 2^kTarget, and says by what it divided.
template <int kTarget, class Packet, class V>
JAXHEAP_NOINLINE void Balance(Matrix<Packet> packets, V* units, V* inverses) {
  for (int64_t c = 0; c < packets.width; ++c) {
    V largest = V();
    for (int64_t i = 0; i < packets.rows; ++i) largest = Max(largest, Magnitude(packets[i][c]));
    const Scale<V> scale = ScaleOf<kTarget>(largest);
    units[c] = scale.unit, inverses[c] = scale.inverse;
  }
  ScaleColumns(packets, inverses);
}

// The size of a job: its stages and steps, the columns that a step takes on average, and the
// entries that it keeps.
struct Job {
  double stages, steps, columns, entries;
};

template <class Work, int64_t kSize, class Problem>
void ForEachUnit(const Problem& p, const Pool& pool, double cycles) {
  constexpr double kCyclesPerTask = 40e3;
  const int64_t units = CeilDiv(p.batch, kSize);
  const int64_t per_task = kSize * (1 + static_cast<int64_t>(kCyclesPerTask / cycles));
  const Team team =
      kSize > 1 ? Team{WorthWaking(pool, units * cycles), Pool()} : ShareOut(pool, units, cycles);
  ParallelFor(team.across, CeilDiv(p.batch, per_task), BytesFor<Work>(p),
              [&](int64_t task, char* scratch) {
                Arena arena(scratch);
                Work work(arena, p);
                const int64_t end = Min(p.batch, (task + 1) * per_task);
                for (int64_t first = task * per_task; first < end; first += kSize) {
                  work.Run(Group{first, Min(kSize, end - first)}, team.within);
                }
              });
}

// Runs Work<N>(arena, problem).Run(unit, pool) over the batch, in the layout that is faster.
template <template <class> class Work, class E, class Problem>
void InBestLayout(const Problem& p, const Pool& pool, Job job) {
  constexpr int64_t kSize = kLanes<RealOf<E>>;
  constexpr double kPerStep = kIsComplex<E> ? 40 : 25, kPerColumn = kIsComplex<E> ? 7 : 2.5;
  if (p.batch == 0) return;
  const double fixed = 300 + 150 * job.stages + kPerStep * job.steps;
  const double group = fixed + job.steps * job.columns * kPerColumn + 6 * job.entries;
  const double matrix = fixed + job.steps * (1 + job.columns / kSize) * kPerColumn + job.entries;
  // Once a group has left the cache, panels are better if they can fill their vectors.
  const double room = job.columns < kSize ? 8e6 : 2e6;
  if ((job.entries + 2 * job.steps) * sizeof(PacketOf<E>) < room &&
      group * CeilDiv(p.batch, kSize) < matrix * p.batch) {
    ForEachUnit<Work<PacketOf<E>>, kSize>(p, pool, group);
  } else {
    ForEachUnit<Work<E>, 1>(p, pool, matrix);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
