// What the handlers ask of the kernels. Arrays are dense and row-major, one matrix after another,
// with real and imaginary parts interleaved. Below, k = min(m, n), and no size but `batch` is 0.
#pragma once

#include <cstdint>

#include "ffi/threads.h"

namespace jaxheap {

// The reduced QR cuts a matrix with n columns and more rows than this into blocks.
// Must equal longest_sum in _engines/rank.py.
constexpr int64_t LongestSum(int64_t n) { return n < 64 ? 2048 : 32 * n; }

// A = QR.
struct QrProblem {
  int64_t batch, m, n;
  int64_t r_rows;     // k, or m for the complete decomposition; also the columns of Q
  const char* kinds;  // T, M or G for each diagonal entry of R; null means M throughout
  const void* a;      // m × n
  void* r;            // r_rows × n
  void* q;            // m × r_rows, or null
  void* generators;   // m × k, or null: stage j's in column j, from row j down, rescaled
};

// QB or QᴴB, for the complete Q of the M stages with these generators.
struct ApplyProblem {
  int64_t batch, m, k, columns;
  bool adjoint;
  const void* generators;  // m × k, as a QrProblem leaves them
  const void* b;           // m × columns
  void* result;            // m × columns
};

// R⁻¹B or R⁻ᴴB.
struct TriangularProblem {
  int64_t batch, k, columns;
  bool adjoint;
  const void* r;  // k × k
  const void* b;  // k × columns
  void* result;   // k × columns
};

// The cotangent of A from those of its reduced factors. One of these may be null, for zero.
struct PullbackProblem {
  int64_t batch, m, n;
  const void *q, *q_bar;  // m × k
  const void *r, *r_bar;  // k × n
  void* a_bar;            // m × n
};

// The least-squares solution of AX = B for m ≥ n, or NaN if A lacks full rank.
struct SolveProblem {
  int64_t batch, m, n, columns;
  const void* a;  // m × n
  const void* b;  // m × columns
  void* result;   // n × columns
};

// Whether the matrix of `rows` rows that R came from lacks full rank.
struct SingularProblem {
  int64_t batch, k, rows;
  const void* r;  // k × k
  void* result;   // 1 × 1: one or zero
};

// The kernels for one element type. They throw std::bad_alloc when memory runs out.
struct Kernels {
  void (*qr)(const QrProblem&, const Pool&);
  void (*apply)(const ApplyProblem&, const Pool&);
  void (*solve_triangular)(const TriangularProblem&, const Pool&);
  void (*solve)(const SolveProblem&, const Pool&);
  void (*singular)(const SingularProblem&, const Pool&);
  void (*pullback)(const PullbackProblem&, const Pool&);
};

enum Element { kFloat32, kFloat64, kComplex64, kComplex128 };

// Chooses "avx512", "avx2" or "baseline" for later calls. False if this CPU cannot run it.
bool SelectIsa(const char* name);
const Kernels& KernelsFor(Element element);

}  // namespace jaxheap
