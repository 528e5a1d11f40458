// qr_update: restoring a factorisation after a change of rank p. _ops/update/hessenberg.py gives
// the method.

#include "qr_update/basis.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

// The rows of R, from the packet where each can first hold something, and then a row of zeros like
// the last column of the basis. A matrix that is alone comes and goes row by row, while each is in
// cache.
template <class N>
class Band {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  Band(Arena& arena, const QrUpdateProblem<E>& problem)
      : p_(problem), width_(WidthOf<N>(p_.n)), starts_(arena.Take<int64_t>(p_.size() + 1)) {
    int64_t packets = 0;
    for (int64_t i = 0; i <= p_.size(); ++i) {
      if (starts_) starts_[i] = packets - FirstPacket(i);
      packets += width_ - FirstPacket(i);
    }
    data_ = arena.Take<Packet>(packets);
  }

  int64_t width() const { return width_; }
  JAXHEAP_INLINE Packet* operator[](int64_t i) const { return data_ + starts_[i]; }

  void Open(Group group) {
    group_ = group;
    if constexpr (kBatched<N>) LoadGroup(p_.r, group, Matrix<Packet>{data_, p_.k, width_, width_});
    Fetch(p_.size());
  }

  // Call it once for each row, before the first use.
  void Fetch(int64_t i) const {
    const int64_t band = p_.change == Change::kBand ? p_.p : 0;
    const int64_t first = i < p_.k ? BandStart(i, band, p_.n) : width_ * kColumnsPerPacket<N>;
    if constexpr (!kBatched<N>) {
      const N* from = p_.r + group_.first * p_.k * p_.n;
      if (i < p_.k) LoadRow(from + i * p_.n, first, p_.n, (*this)[i]);
    }
    ClearBefore<N>(first, (*this)[i], FirstPacket(i));
  }

  // Call it for each row j of the new R, in order, once that is final.
  void Emit(int64_t j) const {
    if constexpr (!kBatched<N>) {
      N* to = p_.new_r + (group_.first * p_.keep + j) * p_.n;
      StoreRow((*this)[p_.first() + j], Min(j, p_.n), p_.n, to);
    } else if (j == p_.keep - 1) {
      StoreRows<N>({(*this)[p_.first()], p_.keep, width_, width_}, p_.n, group_, p_.new_r, 0);
    }
  }

 private:
  int64_t FirstPacket(int64_t i) const {
    if (kBatched<N> || i == p_.size()) return 0;
    return PacketAt<N>(BandStart(i, p_.p, p_.n));
  }

  const QrUpdateProblem<E> p_;
  const int64_t width_;
  int64_t* const starts_;
  Packet* data_;
  Group group_{};
};

template <class N>
class QrUpdate {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  QrUpdate(Arena& arena, const QrUpdateProblem<E>& problem)
      : p_(problem),
        size_(p_.size()),
        basis_(arena, p_),
        r_(arena, p_),
        vh_(TakeRows<N>(arena, p_.vh ? p_.p : 0, p_.n)),
        w_(arena.TakeMatrix<N>(p_.ut ? p_.p : 0, size_)),
        rotations_(arena.Take<RowRotation<N>>(2 * p_.p * size_)) {}

  void Run(Group group, const Pool& pool) {
    count_ = 0;
    basis_.Open(group, pool);
    for (int64_t s = 0; s < w_.rows; ++s) basis_.Express(s, w_[s]);
    r_.Open(group);
    for (int64_t i = p_.ut ? size_ - 1 : 0; i < size_; ++i) r_.Fetch(i);
    for (int64_t s = 0; s < w_.rows; ++s) Heap(s);
    if (p_.vh) LoadRows<N>(p_.vh, group, p_.n, vh_);
    for (int64_t s = 0; s < vh_.rows; ++s) {
      for (int64_t i = 0; i <= s; ++i) AddRow(w_[s][i], vh_[s], r_[i], 0, r_.width());
    }
    for (int64_t j = 0; j < p_.keep; ++j) {
      if (j < p_.n) ReduceColumn(j);
      r_.Emit(j);
    }
    basis_.Rotate(rotations_, count_);
  }

 private:
  // Heaps the coordinates of column s of U in row s, along the strong path.
  void Heap(int64_t s) {
    for (int64_t i = size_ - 1; i > s; --i) {
      if (s == 0) r_.Fetch(i - 1);
      Rotation<N> rotation = Annihilate(w_[s][i - 1], w_[s][i], i - 1, i, i - 1 - s);
      for (int64_t t = s + 1; t < w_.rows; ++t) rotation.Apply(w_[t][i - 1], w_[t][i]);
    }
  }

  // Heaps column j of the band in its diagonal entry, along the weak path.
  void ReduceColumn(int64_t j) {
    const int64_t top = p_.first() + j, last = Min(j + p_.p, size_ - 1);
    N heap = GetEntry<N>(r_[top], j);
    if (last <= top) Annihilate(heap, N(), top, size_, j);
    for (int64_t i = top + 1; i <= last; ++i) Annihilate(heap, GetEntry<N>(r_[i], j), top, i, j);
    SetEntry(r_[top], j, heap);
  }

  // Gathers q into `heap`, and rotates two rows of R likewise, from `column` on.
  JAXHEAP_NOINLINE Rotation<N> Annihilate(N& heap, N q, int64_t first, int64_t second,
                                          int64_t column) {
    R norm2 = Abs2(heap), norm;
    Rotation<N> rotation = GenerateRotation(heap, q, norm2, norm);
    heap = FromReal<N>(norm);
    const R distance = Magnitude(rotation.sine) + Magnitude(Minus(rotation.cosine, One<N>()));
    if (!Any(distance != R())) return rotation;
    const int64_t packet = Min(PacketAt<N>(column), r_.width());
    RotateRows(rotation, r_[first] + packet, r_[second] + packet, r_.width() - packet);
    rotations_[count_++] = {rotation, first, second};
    return rotation;
  }

  const QrUpdateProblem<E> p_;
  const int64_t size_;
  Basis<N> basis_;
  Band<N> r_;
  const Matrix<Packet> vh_;
  const Matrix<N> w_;  // a row of coordinates for each column of U
  RowRotation<N>* const rotations_;
  int64_t count_ = 0;
};

template <class E>
void RunQrUpdate(const QrUpdateProblem<E>& p, const Pool& pool) {
  assert(p.k <= p.m && 0 < p.p && p.p <= p.m && p.keep <= p.size() - p.first());
  assert(!p.ut == (p.change == Change::kBand) && !p.vh == (p.change != Change::kAdd));
  const double steps = p.p * (Min(p.n, p.size()) + (p.ut ? p.size() : 0));
  InBestLayout<QrUpdate>(
      p, pool, UpdateCost<E>((4.0 * p.m + 2 * p.n) * p.k, steps + 10, steps * (p.m + 0.5 * p.n)));
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(QrUpdateProblem, RunQrUpdate)
