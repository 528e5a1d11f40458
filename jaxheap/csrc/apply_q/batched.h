// An implicit Q in the batched layout.
#pragma once

#include "apply_q/prepared.h"
#include "qr/batched_narrow.h"

namespace jaxheap::JAXHEAP_ISA {

// The stages of a group, with their steps in the memory of a prepared Q.
template <class Packet>
struct GroupStages {
  GroupStages(Arena& arena, int64_t m, int64_t k)
      : stages(arena, m, k),
        generators(arena.TakeMatrix<Packet>(m, k)),
        numbers(arena.TakeMatrix<Packet>(1, PreparedSize(m, k))) {
    numbers.stride = numbers.width;
  }

  PreparedQ<Packet> prepared() { return {numbers.data, stages}; }

  void Generate(const void* buffer, Group group) {
    LoadGroup(buffer, group, generators);
    stages.Reset();
    RegeneratePanel(stages, Panel<Packet>{generators, 0, stages.count()});
  }

  Stages<Packet> stages;
  Matrix<Packet> generators, numbers;
};

template <class Packet>
class BatchedPrepareQ {
 public:
  BatchedPrepareQ(Arena& arena, const PrepareQProblem& problem)
      : p_(problem), own_(arena, p_.m, p_.k) {}

  void Run(Group group) {
    const PreparedQ<Packet> prepared = own_.prepared();
    own_.Generate(p_.generators, group);
    prepared.Write();
    StoreGroup(own_.numbers, group, p_.prepared);
  }

 private:
  const PrepareQProblem p_;
  GroupStages<Packet> own_;
};

template <class Packet>
class BatchedApplyQ {
 public:
  BatchedApplyQ(Arena& arena, const ApplyQProblem& problem)
      : p_(problem), own_(arena, p_.m, p_.k), b_(arena.TakeMatrix<Packet>(p_.m, p_.columns)) {}

  void Run(Group group) {
    if (ArePrepared<Like<Packet, ScalarOf<RealOf<Packet>>>>(p_, group)) {
      LoadGroup(p_.prepared, group, own_.numbers);
      own_.prepared().Read();
    } else {
      own_.Generate(p_.generators, group);
    }
    LoadGroup(p_.b, group, b_);
    ForEachPanel(b_, [&](Panel<Packet> panel)
                         JAXHEAP_LAMBDA { ApplyToPanel(own_.stages, panel.packets, p_.adjoint); });
    StoreGroup(b_, group, p_.result);
  }

 private:
  const ApplyQProblem p_;
  GroupStages<Packet> own_;
  const Matrix<Packet> b_;
};

}  // namespace jaxheap::JAXHEAP_ISA
