// apply_q in either layout.

#include "apply_q/prepare_tall.h"
#include "apply_q/prepared.h"
#include "apply_q/tall.h"
#include "layout/chooser.h"
#include "qr/common.h"

namespace jaxheap::JAXHEAP_ISA {
namespace {

template <class N>
class ImplicitQ {
 public:
  JAXHEAP_LAYOUT_TYPES(N);

  ImplicitQ(Arena& arena, const ApplyQProblem<E>& problem)
      : p_(problem),
        size_(PreparedSize(p_.m, p_.k)),
        stages_(arena, p_.m, p_.k),
        generators_(arena.TakeMatrix<Packet>(p_.m, kBatched<N> ? p_.k : 1)),
        b_(arena.TakeMatrix<Packet>(p_.m, kBatched<N> ? p_.columns : 0)),
        numbers_(arena.Take<N>(kBatched<N> ? size_ : 0)) {}

  void Run(Group group, const Pool& pool) const {
    Stages<N> stages = stages_;  // a copy, which may borrow other memory
    if (!p_.b) return Prepare(group, stages);
    const int64_t prepared = CountPrepared(p_, group);
    if (prepared < group.count) {
      if constexpr (kBatched<N>) {
        if (IsTall() && (prepared > 0 || (p_.prepared && SuitsTallQ())))
          return OneByOne(group, pool);
      } else {
        if (SuitsTallQ() && RunTallQ(group.first)) return;
      }
      Generate(group, stages);
    } else if constexpr (kBatched<N>) {
      LoadEntries(p_.prepared, group, numbers_, size_);
      ReadPrepared(numbers_, stages);
    } else {
      ReadPrepared(p_.prepared + group.first * size_, stages);
    }
    auto apply = [&](Panel<Packet> panel) {
      LoadPanel<N>(p_.b, group, p_.columns, panel);
      ApplyQToPanel(stages, panel, p_.adjoint);
      StorePanel<N>(panel, p_.columns, group, p_.result);
    };
    kBatched<N> ? apply({b_, 0, p_.columns}) : Panels<N>(p_.m, p_.columns).ForEach(pool, apply);
  }

 private:
  bool IsTall() const { return p_.m >= Max(kPreparedRows, kPreparedAspect * p_.k); }

  bool SuitsTallQ() const {
    return kSpecialCases && IsTall() &&
           p_.columns <= (p_.prepared ? kUnpreparedColumnsIfRescaling : kUnpreparedColumns);
  }

  bool RunTallQ(int64_t index) const {
    bool done = false;
    if constexpr (kSpecialCases) {
      WithWorkspace<TallQ<E>>(p_, [&](TallQ<E>& work) { done = work.Run(index); });
    }
    return done;
  }

  // The routes for a tall Q differ by rounding, so a matrix's must not depend on whether its
  // neighbours could be prepared.
  JAXHEAP_NOINLINE void OneByOne(Group group, const Pool& pool) const {
    for (int64_t index = group.first; index < group.first + group.count; ++index) {
      ApplyQProblem<E> one = p_;
      one.batch = 1, one.generators += index * p_.m * p_.k, one.prepared += index * size_;
      one.b += index * p_.m * p_.columns, one.result += index * p_.m * p_.columns;
      RunOn<kIsa>(one, pool);
    }
  }

  void Prepare(Group group, Stages<N>& stages) const {
    N* numbers = numbers_;
    if constexpr (!kBatched<N>) numbers = p_.result + group.first * size_;
    stages.Borrow(reinterpret_cast<Step<N>*>(numbers));
    if constexpr (!kBatched<N> && kSpecialCases) {
      if (IsTall()) {
        TallGenerators<E> tall(p_.generators + group.first * p_.m * p_.k, stages);
        if (tall.Generate()) return WritePrepared(stages, numbers);
        return (void)std::fill_n(numbers, size_, N());
      }
    }
    Generate(group, stages);
    WritePrepared(stages, numbers);
    if constexpr (kBatched<N>) StoreEntries(numbers, size_, group, p_.result);
  }

  // A single matrix goes one packet at a time: the pass down a column then skips the least memory.
  JAXHEAP_NOINLINE void Generate(Group group, Stages<N>& stages) const {
    stages.Reset();
    const int64_t columns = generators_.width * kColumnsPerPacket<N>;
    for (int64_t first = 0; first < p_.k; first += columns) {
      const Panel<Packet> panel{generators_, first, Min(first + columns, p_.k)};
      LoadPanel<N>(p_.generators, group, p_.k, panel);
      for (int64_t k = first; k < panel.end; ++k) {
        const Column<N> column{panel.data, panel.stride, k - first};
        for (int64_t j = k; j < panel.rows; ++j) {
          SetEntry(panel[j], k - first, Over(column(j), stages.RowScale(j)));
        }
        stages.Generate(k, 'M', column);
      }
    }
  }

  const ApplyQProblem<E> p_;
  const int64_t size_;
  const Stages<N> stages_;
  const Matrix<Packet> generators_, b_;
  N* const numbers_;
};

template <class E>
void ApplyQ(const ApplyQProblem<E>& p, const Pool& pool) {
  assert(p.k <= p.m && (p.b ? p.columns > 0 : !p.prepared));
  InBestLayout<ImplicitQ>(p, pool, FastGivensCost<E>(p.m, p.k, p.b ? p.columns : 2));
}

}  // namespace
}  // namespace jaxheap::JAXHEAP_ISA

JAXHEAP_KERNEL(ApplyQProblem, ApplyQ)
