// For checks that run the kernels without Python, so that sanitizers and emulators can watch.
// Buffers have their exact size. Results are checked against plain loops in double precision.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <cstdio>
#include <limits>
#include <mutex>
#include <random>
#include <string>
#include <thread>
#include <typeinfo>
#include <vector>

#include "ffi/dispatch.h"

namespace jaxheap::check {

using Wide = std::complex<double>;

inline int passed = 0, failed = 0;
inline std::string context;
inline std::mt19937 engine;

inline void Check(bool condition, const char* what) {
  ++(condition ? passed : failed);
  if (!condition) std::printf("FAILED: %s, %s\n", what, context.c_str());
}

// Starts a thread for each task.
class Threads {
 public:
  explicit Threads(int64_t count) : pool{count, this, Schedule} {}
  ~Threads() {
    for (std::thread& thread : threads_) thread.join();
  }
  const Pool pool;

 private:
  static void Schedule(void* self, void (*run)(void*), void* data) {
    const std::lock_guard<std::mutex> lock(static_cast<Threads*>(self)->mutex_);
    static_cast<Threads*>(self)->threads_.emplace_back(run, data);
  }
  std::mutex mutex_;
  std::vector<std::thread> threads_;
};

// Starts nothing until the end, like a pool whose threads are all busy.
class Stalled {
 public:
  ~Stalled() {
    for (auto [run, data] : queue_) run(data);
  }
  const Pool pool{4, this, [](void* self, void (*run)(void*), void* data) {
                    static_cast<Stalled*>(self)->queue_.emplace_back(run, data);
                  }};

 private:
  std::vector<std::pair<void (*)(void*), void*>> queue_;
};

// What no result may be left as.
template <class E>
E Unwritten() {
  if constexpr (std::is_integral_v<E>) {
    return -1;
  } else {
    return E(NAN);
  }
}

// The kernels' name for an element.
template <class E>
using Native = std::conditional_t<std::is_arithmetic_v<E>, E, Complex<decltype(std::abs(E()))>>;

template <class E>
struct Batch {
  int64_t count, rows, columns;
  std::vector<E> entries = std::vector<E>(count * rows * columns, Unwritten<E>());

  Native<E>* data() { return At(0); }
  Native<E>* At(int64_t b) {
    return reinterpret_cast<Native<E>*>(entries.data()) + b * rows * columns;
  }
  E& operator()(int64_t b, int64_t i, int64_t j) { return entries[(b * rows + i) * columns + j]; }
  bool operator==(const Batch& other) const { return entries == other.entries; }
};

template <class E>
Batch<E> Random(int64_t count, int64_t rows, int64_t columns) {
  Batch<E> batch{count, rows, columns};
  using T = decltype(std::abs(E()));
  T* parts = reinterpret_cast<T*>(batch.data());
  std::generate_n(parts, batch.entries.size() * sizeof(E) / sizeof(T),
                  [] { return std::uniform_real_distribution<T>(-1, 1)(engine); });
  return batch;
}

// Whether op(X)·Y·v = Z·v for a test vector v, in every matrix. A null Z is the identity.
template <class E>
bool IsProduct(Batch<E>& x, bool adjoint, Batch<E>& y, Batch<E>* z, double tolerance) {
  auto apply = [](Batch<E>& matrix, int64_t b, bool adjoint, const std::vector<Wide>& v) {
    std::vector<Wide> result(adjoint ? matrix.columns : matrix.rows);
    for (int64_t i = 0; i < matrix.rows; ++i) {
      for (int64_t j = 0; j < matrix.columns; ++j) {
        const Wide entry = matrix(b, i, j);
        adjoint ? result[j] += std::conj(entry) * v[i] : result[i] += entry * v[j];
      }
    }
    return result;
  };
  const std::vector<Wide> v = Random<Wide>(1, 1, y.columns).entries;
  for (int64_t b = 0; b < x.count; ++b) {
    const auto found = apply(x, b, adjoint, apply(y, b, false, v));
    const auto expected = z ? apply(*z, b, false, v) : v;
    for (size_t i = 0; i < found.size(); ++i) {
      if (!(std::abs(found[i] - expected[i]) <= tolerance)) return false;
    }
  }
  return true;
}

template <class E>
using Real = decltype(std::abs(E()));

template <class E>
constexpr double kEpsilon = std::numeric_limits<decltype(std::abs(E()))>::epsilon();

// Whether one matrix of this shape may round otherwise than a batch: see qr/single_narrow.cc.
inline bool MayBeNarrow(int64_t m, int64_t n) { return m >= 24 && m >= 6 * n && n <= 28; }

template <class E>
void Describe(const char* what, std::initializer_list<int64_t> sizes) {
  context = std::string(what) + " " + typeid(E).name();
  for (const int64_t size : sizes) context += " " + std::to_string(size);
}

// Calls body(b, i, j) on every entry.
template <class E, class Body>
void ForEach(const Batch<E>& x, const Body& body) {
  for (int64_t b = 0; b < x.count; ++b) {
    for (int64_t i = 0; i < x.rows; ++i) {
      for (int64_t j = 0; j < x.columns; ++j) body(b, i, j);
    }
  }
}

template <class E>
Batch<E> Triangle(int64_t count, int64_t rows, int64_t columns, int64_t band = 0) {
  Batch<E> r = Random<E>(count, rows, columns);
  ForEach(r, [&](auto b, auto i, auto j) {
    if (i > j + band) r(b, i, j) = 0;
    if (i == j) r(b, i, j) -= 2 * std::sqrt(columns) + 2;
  });
  return r;
}

template <class E>
bool IsPositiveTriangle(Batch<E>& r) {
  bool good = true;
  ForEach(r, [&](auto b, auto i, auto j) {
    const Wide x = r(b, i, j);
    good &= i < j || (i > j ? x == 0.0 : x.imag() == 0 && x.real() >= 0);
  });
  return good;
}

// Whether Re Σ x·y, which is how JAX pairs tangents with cotangents, is the same on both sides.
// The inputs are of order 1, and a map that magnifies them magnifies its own rounding as well.
// `spread` is how far the results move when the point of the derivative is rounded another way.
template <class E>
bool PairAlike(std::vector<std::pair<Batch<E>*, Batch<E>*>> left,
               std::vector<std::pair<Batch<E>*, Batch<E>*>> right, double spread = 0) {
  double difference = 0, size = 0, gain = 10;
  for (const auto* side : {&left, &right}) {
    for (auto [x, y] : *side) {
      for (size_t i = 0; i < x->entries.size(); ++i) {
        const double term = std::real(Wide(x->entries[i]) * Wide(y->entries[i]));
        difference += side == &left ? term : -term, size += term * term;
        gain = std::max<double>(gain, std::abs(x->entries[i]));
      }
    }
  }
  return std::abs(difference) <= 100 * gain * kEpsilon<E> * std::sqrt(size) + 10 * spread;
}

// Calls body(count, m, n, awkward, tolerance) on shapes that reach every route of the solvers.
template <class E, class Body>
void ForEachSolverShape(const Body& body) {
  const std::array<int64_t, 3> shapes[] = {{1, 1, 1},   {5, 1, 4},    {3, 5, 1},    {19, 8, 8},
                                           {17, 4, 15}, {18, 40, 14}, {1, 50, 50},  {2, 20, 110},
                                           {1, 48, 48}, {1, 4200, 3}, {1, 900, 110}};
  for (const auto& [count, m, n] : shapes) {
    for (const bool awkward : {false, true}) {
      Describe<E>(awkward ? "awkward" : "plain", {count, m, n});
      body(count, m, n, awkward, 30 * (m + n) * kEpsilon<E>);
    }
  }
}

template <class Problem>
void Run(const Problem& problem, const Pool& pool) {
  RunOn<Isa::JAXHEAP_ISA>(problem, pool);
}

inline std::vector<void (*)()>& Suites() {
  static std::vector<void (*)()> suites;
  return suites;
}

// Has main() call Function<E>() for each element type.
#define JAXHEAP_SUITE(Function)                                                           \
  [[maybe_unused]] static const bool kAdded##Function =                                   \
      (Suites().insert(Suites().end(),                                                    \
                       {Function<float>, Function<double>, Function<std::complex<float>>, \
                        Function<std::complex<double>>}),                                 \
       true);

}  // namespace jaxheap::check
