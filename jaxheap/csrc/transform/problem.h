// Heap transforms of signals, and the angles of a generator, on any path.
#pragma once

#include <cstdint>

#include "givens/options.h"

namespace jaxheap {

// Signals through the transform of a generator, or through stages that are given by angles.
//
// The angles are n − 1 for the first stage, n − 2 for the next, and so on. If they are `phased`, n
// phases for the first stage follow, n − 1 for the next, and so on. All of those are real.
template <class E>
struct HeapTransformProblem {
  int64_t batch, n, signals;
  Rule rule;
  Path path;
  char kind;       // T, M or G for a generator, and 0 for angles
  int64_t stages;  // less than n, and 1 for a generator
  bool phased, inverse;
  const E* parameters;                // 1 × Parameters()
  const E* signal;                    // signals × n: the input, or for the pullback the output
  const E* dsignal = nullptr;         // signals × n: the input's tangent, or the output's cotangent
  const E* parameters_dot = nullptr;  // 1 × Parameters(), for the pushforward
  E* parameters_bar = nullptr;        // 1 × Parameters(), from the pullback
  E* result;  // signals × n: the output, its tangent, or the input's cotangent

  int64_t Angles() const { return stages * (n - 1) - stages * (stages - 1) / 2; }
  int64_t Parameters() const { return kind ? n : phased ? 2 * Angles() + stages : Angles(); }
};

// The angles that heap a real generator of length n ≥ 2.
template <class E>
struct HeapAnglesProblem {
  int64_t batch, n;
  Rule rule;
  Path path;
  const E* generator;             // 1 × n
  const E* derivative = nullptr;  // the generator's tangent, or the angles' cotangent
  E* result;  // the angles, 1 × (n − 1), their tangent, or the generator's cotangent
};

}  // namespace jaxheap
