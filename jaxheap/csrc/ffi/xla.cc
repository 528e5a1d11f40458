// The boundary to XLA's FFI: buffers, attributes, its thread pool, and failures as its errors.
#include <algorithm>
#include <new>
#include <string>

#include "ffi/call.h"
#include "ffi/scratch.h"
#include "xla/ffi/api/ffi.h"

namespace jaxheap {

namespace ffi = xla::ffi;

struct Call::Frame {
  ffi::ThreadPool* threads;
  ffi::RemainingArgs operands;
  ffi::RemainingRets results;
  ffi::Dictionary attributes;

  ffi::AnyBuffer Operand(size_t index) const {
    auto buffer = operands.get<ffi::AnyBuffer>(index);
    Require(buffer.has_value(), "an operand is missing");
    Require(buffer->dimensions().size() >= 2, "operands must have at least two axes");
    return *buffer;
  }

  ffi::AnyBuffer Result(size_t index) const {
    auto buffer = results.get<ffi::AnyBuffer>(index);
    Require(buffer.has_value(), "a result is missing");
    return **buffer;
  }

  void* Data(const ffi::AnyBuffer& buffer, int64_t rows, int64_t columns,
             bool integers = false) const {
    const ffi::AnyBuffer first = Operand(0);
    const auto shape = buffer.dimensions(), model = first.dimensions();
    Require(buffer.element_type() == (integers ? ffi::S32 : first.element_type()),
            integers ? "permutations and flags must be int32" : "all arrays must have one dtype");
    Require(
        shape.size() == model.size() && std::equal(model.begin(), model.end() - 2, shape.begin()),
        "all arrays must have the same batch axes");
    Require(rows > 0 && columns > 0, "matrices must not be empty");
    if (*(shape.end() - 2) != rows || shape.back() != columns) {
      throw std::invalid_argument("expected matrices of shape " + Shape(rows, columns) + ", got " +
                                  Shape(*(shape.end() - 2), shape.back()));
    }
    return buffer.untyped_data();
  }

  template <class T>
  T Attribute(std::string_view name) const {
    auto value = attributes.get<T>(name);
    if (!value.has_value()) {
      throw std::invalid_argument("the attribute " + std::string(name) + " is missing or mistyped");
    }
    return *value;
  }

  static std::string Shape(int64_t rows, int64_t columns) {
    return "(" + std::to_string(rows) + ", " + std::to_string(columns) + ")";
  }
};

int64_t Call::Batch() const {
  const auto shape = frame_.Operand(0).dimensions();
  int64_t batch = 1;
  for (size_t i = 0; i + 2 < shape.size(); ++i) batch *= shape[i];
  return batch;
}

int64_t Call::Rows(size_t operand) const {
  return *(frame_.Operand(operand).dimensions().end() - 2);
}

int64_t Call::Columns(size_t operand) const { return frame_.Operand(operand).dimensions().back(); }

void Call::RequireCounts(size_t operands, size_t results) const {
  Require(operands == frame_.operands.size() && results == frame_.results.size(),
          "the number of operands or results is wrong");
}

const void* Call::InputData(size_t index, int64_t rows, int64_t columns) const {
  return frame_.Data(frame_.Operand(index), rows, columns);
}

void* Call::OutputData(size_t index, int64_t rows, int64_t columns) const {
  const ffi::AnyBuffer buffer = frame_.Result(index);
  void* data = frame_.Data(buffer, rows, columns);
  PreferHugePages(data, buffer.size_bytes());
  return data;
}

const int32_t* Call::IntegerInput(size_t index, int64_t columns) const {
  return static_cast<const int32_t*>(frame_.Data(frame_.Operand(index), 1, columns, true));
}

int32_t* Call::IntegerOutput(size_t index, int64_t columns) const {
  return static_cast<int32_t*>(frame_.Data(frame_.Result(index), 1, columns, true));
}

std::string_view Call::Text(std::string_view name) const {
  return frame_.Attribute<std::string_view>(name);
}
int64_t Call::Integer(std::string_view name) const { return frame_.Attribute<int64_t>(name); }
double Call::Number(std::string_view name) const { return frame_.Attribute<double>(name); }
bool Call::Flag(std::string_view name) const { return frame_.Attribute<bool>(name); }

Pool Call::pool() const {
  auto schedule = [](void* threads, void (*run)(void*), void* data) {
    static_cast<ffi::ThreadPool*>(threads)->Schedule([run, data] { run(data); });
  };
  return {std::max<int64_t>(frame_.threads->num_threads(), 1), frame_.threads, schedule};
}

namespace {

// Must equal INTERFACE_VERSION in _core/library.py.
constexpr int kInterfaceVersion = 3;

// All handlers share one binding, which has no room for an argument of ours.
thread_local const Handler* current_handler;

void RunByDtype(const Handler& handler, const Call::Frame& frame) {
  const ffi::DataType dtype = frame.Operand(0).element_type();
  if (dtype == ffi::F32) return handler.float32(TypedCall<float>(frame));
  if (dtype == ffi::F64) return handler.float64(TypedCall<double>(frame));
  if (dtype == ffi::C64) return handler.complex64(TypedCall<Complex<float>>(frame));
  Require(dtype == ffi::C128, "the dtype must be float32, float64, complex64 or complex128");
  handler.complex128(TypedCall<Complex<double>>(frame));
}

ffi::Error Guarded(ffi::ThreadPool threads, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   ffi::Dictionary attributes) {
  try {
    const auto version = attributes.get<int64_t>("interface");
    Require(version.has_value() && *version == kInterfaceVersion,
            "this program was exported by another version of jaxheap: export it again, or run it "
            "with the version that made it");
    RunByDtype(*current_handler, {&threads, operands, results, attributes});
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("jaxheap: ") + error.what());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                      "jaxheap: out of memory for the native kernel's workspace");
  } catch (const std::exception& error) {  // No exception may cross XLA's C interface.
    return ffi::Error::Internal(std::string("jaxheap: ") + error.what());
  }
}

XLA_FFI_DEFINE_HANDLER(
    kBinding, Guarded,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

}  // namespace

void* Handle(void* frame, const Handler& handler) {
  current_handler = &handler;
  return kBinding(static_cast<XLA_FFI_CallFrame*>(frame));
}

// For the benchmark of peak memory.
JAXHEAP_EXPORT void jaxheap_release_scratch() { ReleaseScratch(); }

JAXHEAP_EXPORT int jaxheap_interface_version() { return kInterfaceVersion; }
JAXHEAP_EXPORT int jaxheap_ffi_major() { return XLA_FFI_API_MAJOR; }
JAXHEAP_EXPORT int jaxheap_ffi_minor() { return XLA_FFI_API_MINOR; }

// Chooses an instruction set for later calls. False if this CPU or this build lacks it.
JAXHEAP_EXPORT int jaxheap_select_isa(const char* name) {
  auto select = [name](Isa isa, std::string_view its_name, bool supported) {
    if (name != its_name || !supported) return false;
    selected_isa = isa;
    return true;
  };
#if defined(JAXHEAP_WITH_avx512)
  const bool avx512 = __builtin_cpu_supports("fma") && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  if (select(Isa::avx512, "avx512", avx512)) return true;
#endif
#if defined(JAXHEAP_WITH_avx2)
  const bool avx2 = __builtin_cpu_supports("fma") && __builtin_cpu_supports("avx2");
  if (select(Isa::avx2, "avx2", avx2)) return true;
#endif
#if defined(JAXHEAP_WITH_baseline)
  if (select(Isa::baseline, "baseline", true)) return true;
#endif
  return false;
}

}  // namespace jaxheap
