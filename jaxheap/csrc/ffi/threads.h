// Sharing work with a thread pool that the caller may itself belong to.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace jaxheap {

struct Pool {
  int64_t threads = 1;  // how many may work at once, the caller included
  void* context = nullptr;
  void (*schedule)(void* context, void (*run)(void*), void* data) = nullptr;
};

// Runs task(closure, index, scratch) for each index below `count`, on up to pool.threads threads,
// each with `scratch_bytes` of its own. Rethrows a task's std::bad_alloc.
//
// The caller takes tasks too, and they start in order. So nobody ever waits for a thread that the
// pool has not started, and a task may wait for the progress of an earlier one.
void RunTasks(const Pool& pool, int64_t count, size_t scratch_bytes,
              void (*task)(const void* closure, int64_t index, char* scratch), const void* closure);

// Returns the counter once it has reached `value`.
int64_t WaitFor(const std::atomic<int64_t>& counter, int64_t value);

template <class Task>
void ParallelFor(const Pool& pool, int64_t count, size_t scratch_bytes, const Task& task) {
  auto call = [](const void* closure, int64_t index, char* scratch) {
    (*static_cast<const Task*>(closure))(index, scratch);
  };
  RunTasks(pool, count, scratch_bytes, call, &task);
}

}  // namespace jaxheap
