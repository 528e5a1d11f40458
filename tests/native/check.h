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
#include <vector>

#include "ffi/dispatch.h"

namespace jaxheap::check {

using Wide = std::complex<double>;

inline int passed = 0, failed = 0;
inline std::string context;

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

template <class E>
struct Batch {
  int64_t count, rows, columns;
  std::vector<E> entries = std::vector<E>(count * rows * columns, E(NAN));

  E* data() { return entries.data(); }
  E& operator()(int64_t b, int64_t i, int64_t j) { return entries[(b * rows + i) * columns + j]; }
  bool operator==(const Batch& other) const { return entries == other.entries; }
};

template <class E>
Batch<E> Random(int64_t count, int64_t rows, int64_t columns) {
  static std::mt19937 engine;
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

// Runs the kernel for elements of type E on a problem.
template <class E, class Problem>
void Run(const Problem& problem, const Pool& pool) {
  constexpr bool kSingle = std::is_same_v<decltype(std::abs(E())), float>;
  constexpr Element kElement = std::is_floating_point_v<E> ? (kSingle ? kFloat32 : kFloat64)
                                                           : (kSingle ? kComplex64 : kComplex128);
  RunOn<Isa::JAXHEAP_ISA>(kElement, problem, pool);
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
