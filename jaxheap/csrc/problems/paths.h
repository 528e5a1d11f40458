// Heap transforms by plain rotations, on any path: the decomposition, its gauge, and the
// transforms.
#pragma once

#include "problems/qr.h"

namespace jaxheap {

enum class Path { kWeak, kStrong, kTree };

// A map itself, or one of its two derivatives. Cotangents follow JAX's convention.
enum class Rule { kValue, kPushforward, kPullback };

// A = QR on a path. Below, k = min(m, n).
struct PathQrProblem {
  int64_t batch, m, n;
  int64_t r_rows;  // k, or m for the complete decomposition; also the columns of Q
  Path path;
  const char* kinds;         // T, M or G for each diagonal entry of R
  const void* a;             // m × n
  void* r;                   // r_rows × n
  void* q;                   // m × r_rows, or null
  bool phases_only = false;  // on the tree path: nothing matters but the phases of diag(R)
};

// How the phases of diag(R), and the extra columns Q₂ of the complete Q, move with an A that has
// m ≥ n. The pushforward reads `a_motion` and writes the other two; the pullback does the reverse.
struct GaugeProblem {
  int64_t batch, m, n;
  Rule rule;
  Path path;
  const char* kinds;
  const void* a;      // m × n
  const void* still;  // 1 × 1: unless it is zero, nothing moves
  void* a_motion;     // m × n
  void* rates;        // 1 × n, real
  void* q2_motion;    // m × Extra(), or null
  // Q·Y may stand in for Q₂. The first n rows of Y must be zero.
  int64_t y_columns = 0;
  const void* y = nullptr;  // m × y_columns

  int64_t Extra() const { return y ? y_columns : m - n; }
};

// Signals through the transform of a generator, or through stages that are given by angles.
//
// The angles are n − 1 for the first stage, n − 2 for the next, and so on. If they are `phased`, n
// phases for the first stage follow, n − 1 for the next, and so on. All of those are real.
struct TransformProblem {
  int64_t batch, n, signals;
  Rule rule;
  Path path;
  char kind;       // T, M or G for a generator, and 0 for angles
  int64_t stages;  // less than n, and 1 for a generator
  bool phased, inverse;
  const void* parameters;     // 1 × Parameters()
  const void* signal;         // signals × n: the input, or for the pullback the output
  const void* signal_motion;  // signals × n: the input's tangent, or the output's cotangent
  void* parameter_motion;     // 1 × Parameters(): read by the pushforward, written by the pullback
  void* result;               // signals × n: the output, its tangent, or the input's cotangent

  int64_t Angles() const { return stages * (n - 1) - stages * (stages - 1) / 2; }
  int64_t Parameters() const { return kind ? n : phased ? 2 * Angles() + stages : Angles(); }
};

// The angles that heap a real generator of length n ≥ 2.
struct AnglesProblem {
  int64_t batch, n;
  Rule rule;
  Path path;
  const void* generator;  // 1 × n
  const void* motion;     // the generator's tangent, or the angles' cotangent
  void* result;           // the angles, 1 × (n − 1), their tangent, or the generator's cotangent
};

// With Q = [Q₁ Q₂], the pushforward takes dQ₁ and any S to dQ = [dQ₁, S − Q₁(Q₁ᴴS + dQ₁ᴴQ₂)], which
// keeps Q₂ orthogonal to Q₁. It reads `first` and `second`; the pullback reads `whole`.
struct ComplementProblem {
  int64_t batch, m, k;
  Rule rule;
  const void* q;  // m × m
  void* first;    // m × k
  void* second;   // m × (m − k)
  void* whole;    // m × m
};

}  // namespace jaxheap
