// A panel is a few packets of every row of a matrix. Threads share a matrix by panels.
#pragma once

#include "layout/packing.h"

namespace jaxheap::JAXHEAP_ISA {

// The columns from `first` to `end`.
template <class Packet>
struct Panel : Matrix<Packet> {
  int64_t first, end;

  JAXHEAP_INLINE Panel Top(int64_t rows) const { return {this->Rows(0, rows), first, end}; }
};

// The columns of a matrix, cut into panels of about equal width, at most `most` packets. They
// depend on the shape alone. Threads do not share a group, so the batched layout has one panel.
template <class N>
struct Panels {
  JAXHEAP_LAYOUT_TYPES(N);
  int64_t rows, columns, count, width;

  Panels(int64_t rows, int64_t columns, int64_t most = kPanelPackets<Packet>)
      : rows(rows), columns(columns) {
    const int64_t packets = WidthOf<N>(columns);
    count = kBatched<N> ? packets > 0 : CeilDiv(packets, most);
    width = count <= 1 ? packets : CeilDiv(packets, count);
  }
  int64_t First(int64_t index) const { return Min(index * width * kColumnsPerPacket<N>, columns); }
  int64_t Packets() const { return rows * width; }
  // A panel in memory that has room for Packets().
  Panel<Packet> In(void* memory, int64_t index) const {
    const int64_t first = First(index), end = First(index + 1), own = WidthOf<N>(end - first);
    return {{static_cast<Packet*>(memory), rows, own, own}, first, end};
  }

  // Runs body(panel) on each, in scratch memory. Q's later panels take longer, so they go first.
  template <class Body>
  void ForEach(const Pool& pool, const Body& body) const {
    if (count == 0) return;
    ParallelFor(pool, count, Packets() * sizeof(Packet),
                [&](int64_t task, char* scratch) { body(In(scratch, count - 1 - task)); });
  }
};

// Some columns of a group's matrices, which have the panel's rows and `columns` columns.
template <class N, class Packet>
JAXHEAP_INLINE void LoadPanel(const ElementOf<N>* buffer, Group group, int64_t columns,
                              Panel<Packet> panel) {
  if constexpr (kBatched<N>) {
    LoadGroup(buffer, group, panel);
  } else {
    LoadColumns(buffer + group.first * panel.rows * columns + panel.first, columns,
                panel.end - panel.first, panel);
  }
}

template <class N, class Packet>
JAXHEAP_INLINE void StorePanel(Panel<Packet> panel, int64_t columns, Group group,
                               ElementOf<N>* buffer) {
  if constexpr (kBatched<N>) {
    StoreGroup(panel, group, buffer);
  } else {
    StoreColumns(panel, panel.end - panel.first,
                 buffer + group.first * panel.rows * columns + panel.first, columns);
  }
}

// Runs body(panel) on a matrix that is in memory, `most` packets at a time.
template <class Packet, class Body>
JAXHEAP_INLINE void ForEachPanel(Matrix<Packet> matrix, const Body& body,
                                 int64_t most = kPanelPackets<Packet>) {
  for (int64_t first = 0; first < matrix.width; first += most) {
    const int64_t end = Min(first + most, matrix.width);
    body(Panel<Packet>{matrix.Packets(first, end - first), first, end});
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
