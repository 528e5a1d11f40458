// A stored Q in the lanes layout.
#pragma once

#include "apply_q/prepared.h"
#include "qr/batched_narrow.h"

namespace jaxheap::JAXHEAP_ISA {

// The stages of a group, with their steps in a table.
template <class Cell>
struct GroupStages {
  GroupStages(Arena& arena, int64_t m, int64_t k)
      : stages(arena, m, k),
        generators(arena.TakeMatrix<Cell>(m, k)),
        numbers(arena.TakeMatrix<Cell>(1, TableSize(m, k))) {
    numbers.stride = numbers.width;
  }

  Table<Cell> table() { return {numbers.data, stages}; }

  void Generate(const void* buffer, Group group) {
    LoadGroup(buffer, group, generators);
    stages.Reset();
    RegenerateStrip(stages, Strip<Cell>{generators, 0, stages.count()});
  }

  Stages<Cell> stages;
  Matrix<Cell> generators, numbers;
};

template <class Cell>
class LanesTabulate {
 public:
  LanesTabulate(Arena& arena, const TabulateProblem& problem)
      : p_(problem), own_(arena, p_.m, p_.k) {}

  void Run(Group group) {
    const Table<Cell> table = own_.table();
    own_.Generate(p_.generators, group);
    table.Write();
    StoreGroup(own_.numbers, group, p_.table);
  }

 private:
  const TabulateProblem p_;
  GroupStages<Cell> own_;
};

template <class Cell>
class LanesApply {
 public:
  LanesApply(Arena& arena, const ApplyProblem& problem)
      : p_(problem), own_(arena, p_.m, p_.k), b_(arena.TakeMatrix<Cell>(p_.m, p_.columns)) {}

  void Run(Group group) {
    if (HaveTables<Like<Cell, ScalarOf<RealOf<Cell>>>>(p_, group)) {
      LoadGroup(p_.table, group, own_.numbers);
      own_.table().Read();
    } else {
      own_.Generate(p_.generators, group);
    }
    LoadGroup(p_.b, group, b_);
    ForEachStrip(b_, [&](Strip<Cell> strip)
                         JAXHEAP_LAMBDA { ApplyToStrip(own_.stages, strip.cells, p_.adjoint); });
    StoreGroup(b_, group, p_.result);
  }

 private:
  const ApplyProblem p_;
  GroupStages<Cell> own_;
  const Matrix<Cell> b_;
};

}  // namespace jaxheap::JAXHEAP_ISA
