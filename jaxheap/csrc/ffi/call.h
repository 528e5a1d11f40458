// One call from XLA, as a handler.cc sees it. A handler checks the buffers and poses a problem.
// XLA's own headers are slow to compile, so only xla.cc includes them.
#pragma once

#include <stdexcept>
#include <string_view>

#include "ffi/dispatch.h"

#define JAXHEAP_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxheap {

inline void Require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The first operand sets the batch axes for all buffers, and the dtype for all but those of int32.
// The methods throw std::invalid_argument if a buffer or an attribute is missing or does not fit.
class Call {
 public:
  struct Frame;
  explicit Call(const Frame& frame) : frame_(frame) {}

  int64_t Batch() const;
  int64_t Rows(size_t operand) const;
  int64_t Columns(size_t operand) const;
  void RequireCounts(size_t operands, size_t results) const;

  // Permutations and flags: one row of int32 for each matrix.
  const int32_t* IntegerInput(size_t index, int64_t columns) const;
  int32_t* IntegerOutput(size_t index, int64_t columns) const;

  std::string_view Text(std::string_view name) const;
  int64_t Integer(std::string_view name) const;
  double Number(std::string_view name) const;
  bool Flag(std::string_view name) const;

 protected:
  const void* InputData(size_t index, int64_t rows, int64_t columns) const;
  void* OutputData(size_t index, int64_t rows, int64_t columns, size_t element_bytes) const;
  Pool pool() const;

 private:
  const Frame& frame_;
};

// A call whose elements are of type E.
template <class E>
class TypedCall : public Call {
 public:
  using Call::Call;

  const E* Input(size_t index, int64_t rows, int64_t columns) const {
    return static_cast<const E*>(InputData(index, rows, columns));
  }
  E* Output(size_t index, int64_t rows, int64_t columns) const {
    return static_cast<E*>(OutputData(index, rows, columns, sizeof(E)));
  }

  template <class Problem>
  void Run([[maybe_unused]] const Problem& problem) const {
#if defined(JAXHEAP_WITH_avx512)
    if (selected_isa == Isa::avx512) return RunOn<Isa::avx512>(problem, pool());
#endif
#if defined(JAXHEAP_WITH_avx2)
    if (selected_isa == Isa::avx2) return RunOn<Isa::avx2>(problem, pool());
#endif
#if defined(JAXHEAP_WITH_baseline)
    if (selected_isa == Isa::baseline) return RunOn<Isa::baseline>(problem, pool());
#endif
  }
};

// A handler, for each element type.
struct Handler {
  void (*float32)(const TypedCall<float>&);
  void (*float64)(const TypedCall<double>&);
  void (*complex64)(const TypedCall<Complex<float>>&);
  void (*complex128)(const TypedCall<Complex<double>>&);
};

// Runs a handler on an XLA_FFI_CallFrame, and returns its failure as an XLA_FFI_Error.
void* Handle(void* frame, const Handler& handler);

// Heads the body of the handler jaxheap_<name>, which has the element type E and `call`.
#define JAXHEAP_HANDLER(name)                                                           \
  template <class E>                                                                    \
  static void Handle_##name(const TypedCall<E>& call);                                  \
  JAXHEAP_EXPORT void* jaxheap_##name(void* frame) {                                    \
    return Handle(frame, {Handle_##name, Handle_##name, Handle_##name, Handle_##name}); \
  }                                                                                     \
  template <class E>                                                                    \
  static void Handle_##name(const TypedCall<E>& call)

}  // namespace jaxheap
