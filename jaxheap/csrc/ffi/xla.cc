// The boundary to XLA's FFI: buffers, attributes, its thread pool, and failures as its errors.
#include <algorithm>
#include <cstdio>
#include <new>
#include <string>

#include "ffi/call.h"
#include "ffi/scratch.h"
#include "xla/ffi/api/ffi.h"

namespace jaxheap {

namespace ffi = xla::ffi;

// The call as XLA's C interface gives it. The C++ wrappers would take longer than a tiny QR.
struct Call::Frame {
  XLA_FFI_CallFrame& call;
  int64_t batch = 1;
  mutable int64_t most_entries = 0;  // of the buffers that the handler has asked for

  explicit Frame(XLA_FFI_CallFrame& call) : call(call) {
    const XLA_FFI_Buffer& first = Operand(0);
    for (int64_t i = 0; i + 2 < first.rank; ++i) batch *= first.dims[i];
  }

  const XLA_FFI_Buffer& Operand(int64_t index) const {
    Require(index < call.args.size && call.args.types[index] == XLA_FFI_ArgType_BUFFER,
            "an operand is missing");
    const auto& buffer = *static_cast<const XLA_FFI_Buffer*>(call.args.args[index]);
    Require(buffer.rank >= 2, "operands must have at least two axes");
    return buffer;
  }

  const XLA_FFI_Buffer& Result(int64_t index) const {
    Require(index < call.rets.size && call.rets.types[index] == XLA_FFI_RetType_BUFFER,
            "a result is missing");
    return *static_cast<const XLA_FFI_Buffer*>(call.rets.rets[index]);
  }

  void* Data(const XLA_FFI_Buffer& buffer, int64_t rows, int64_t columns,
             bool integers = false) const {
    const auto& first = *static_cast<const XLA_FFI_Buffer*>(call.args.args[0]);
    Require(buffer.dtype == (integers ? XLA_FFI_DataType_S32 : first.dtype),
            integers ? "permutations and flags must be int32" : "all arrays must have one dtype");
    Require(buffer.rank == first.rank && Equal(first.dims, buffer.dims, first.rank - 2),
            "all arrays must have the same batch axes");
    Require(rows > 0 && columns > 0, "matrices must not be empty");
    const int64_t* const shape = buffer.dims + buffer.rank - 2;
    if (shape[0] != rows || shape[1] != columns) RefuseShape(rows, columns, shape);
    most_entries = std::max(most_entries, batch * rows * columns);
    return buffer.data;
  }

  // Null if there is no attribute of this name and type.
  const void* Find(std::string_view name, XLA_FFI_AttrType type) const {
    for (int64_t i = 0; i < call.attrs.size; ++i) {
      if (call.attrs.types[i] != type) continue;
      const XLA_FFI_ByteSpan& own = *call.attrs.names[i];
      if (own.len == name.size() && Equal(own.ptr, name.data(), own.len))
        return call.attrs.attrs[i];
    }
    return nullptr;
  }

  const void* FindScalar(std::string_view name, XLA_FFI_DataType dtype) const {
    const auto* scalar = static_cast<const XLA_FFI_Scalar*>(Find(name, XLA_FFI_AttrType_SCALAR));
    return scalar && scalar->dtype == dtype ? scalar->value : nullptr;
  }

  template <class T>
  static T Required(std::string_view name, const void* found) {
    if (!found) RefuseAttribute(name);
    return *static_cast<const T*>(found);
  }

  // On so few items, a call of memcmp would take longer.
  template <class T>
  static bool Equal(const T* a, const T* b, int64_t count) {
    while (count > 0 && *a++ == *b++) --count;
    return count == 0;
  }

  [[noreturn, gnu::cold, gnu::noinline]] static void RefuseAttribute(std::string_view name) {
    throw std::invalid_argument("the attribute " + std::string(name) + " is missing or mistyped");
  }

  [[noreturn, gnu::cold, gnu::noinline]] static void RefuseShape(int64_t rows, int64_t columns,
                                                                 const int64_t* found) {
    auto shape = [](int64_t m, int64_t n) {
      return "(" + std::to_string(m) + ", " + std::to_string(n) + ")";
    };
    throw std::invalid_argument("expected matrices of shape " + shape(rows, columns) + ", got " +
                                shape(found[0], found[1]));
  }
};

int64_t Call::Batch() const { return frame_.batch; }

int64_t Call::Rows(size_t operand) const {
  const XLA_FFI_Buffer& buffer = frame_.Operand(operand);
  return buffer.dims[buffer.rank - 2];
}

int64_t Call::Columns(size_t operand) const {
  const XLA_FFI_Buffer& buffer = frame_.Operand(operand);
  return buffer.dims[buffer.rank - 1];
}

void Call::RequireCounts(size_t operands, size_t results) const {
  Require(static_cast<int64_t>(operands) == frame_.call.args.size &&
              static_cast<int64_t>(results) == frame_.call.rets.size,
          "the number of operands or results is wrong");
}

const void* Call::InputData(size_t index, int64_t rows, int64_t columns) const {
  return frame_.Data(frame_.Operand(index), rows, columns);
}

void* Call::OutputData(size_t index, int64_t rows, int64_t columns, size_t element_bytes) const {
  void* data = frame_.Data(frame_.Result(index), rows, columns);
  const size_t bytes = Batch() * rows * columns * element_bytes;
  if (bytes >= kMappedBytes) PreferHugePages(data, bytes);
  return data;
}

const int32_t* Call::IntegerInput(size_t index, int64_t columns) const {
  return static_cast<const int32_t*>(frame_.Data(frame_.Operand(index), 1, columns, true));
}

int32_t* Call::IntegerOutput(size_t index, int64_t columns) const {
  return static_cast<int32_t*>(frame_.Data(frame_.Result(index), 1, columns, true));
}

std::string_view Call::Text(std::string_view name) const {
  const auto text =
      Frame::Required<XLA_FFI_ByteSpan>(name, frame_.Find(name, XLA_FFI_AttrType_STRING));
  return {text.ptr, text.len};
}
int64_t Call::Integer(std::string_view name) const {
  return Frame::Required<int64_t>(name, frame_.FindScalar(name, XLA_FFI_DataType_S64));
}
double Call::Number(std::string_view name) const {
  return Frame::Required<double>(name, frame_.FindScalar(name, XLA_FFI_DataType_F64));
}
bool Call::Flag(std::string_view name) const {
  return Frame::Required<bool>(name, frame_.FindScalar(name, XLA_FFI_DataType_PRED));
}

namespace {

// Must equal INTERFACE_VERSION in _core/library.py.
constexpr int kInterfaceVersion = 3;

// No work on buffers of so few entries is worth a second thread, or the time to ask for the pool.
constexpr int64_t kFewEntries = 512;

// Whether a function of XLA's has failed. Frees its error.
bool Failed(const XLA_FFI_Api* api, XLA_FFI_Error* error) {
  if (!error) return false;
  XLA_FFI_Error_Destroy_Args args{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  api->XLA_FFI_Error_Destroy(&args);
  return true;
}

void Schedule(void* context, void (*run)(void*), void* data) {
  const auto& call = *static_cast<const XLA_FFI_CallFrame*>(context);
  XLA_FFI_ThreadPool_Schedule_Args args{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                        call.ctx, run, data};
  if (Failed(call.api, call.api->XLA_FFI_ThreadPool_Schedule(&args))) run(data);
}

XLA_FFI_Error* Failure(const XLA_FFI_Api* api, XLA_FFI_Error_Code code, const char* what) {
  char message[256];  // Memory may have run out.
  std::snprintf(message, sizeof message, "jaxheap: %s", what);
  XLA_FFI_Error_Create_Args args{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return api->XLA_FFI_Error_Create(&args);
}

void RunByDtype(const Handler& handler, const Call::Frame& frame) {
  const auto dtype = static_cast<ffi::DataType>(frame.Operand(0).dtype);
  if (dtype == ffi::F32) return handler.float32(TypedCall<float>(frame));
  if (dtype == ffi::F64) return handler.float64(TypedCall<double>(frame));
  if (dtype == ffi::C64) return handler.complex64(TypedCall<Complex<float>>(frame));
  Require(dtype == ffi::C128, "the dtype must be float32, float64, complex64 or complex128");
  handler.complex128(TypedCall<Complex<double>>(frame));
}

// XLA's own binding answers every call that is no execution: it states the version of the FFI, and
// refuses a frame of the wrong size or stage.
ffi::Error NotExecuted() { return ffi::Error::Internal("jaxheap: the call was not executed"); }
XLA_FFI_DEFINE_HANDLER(kBinding, NotExecuted, ffi::Ffi::Bind());

bool IsExecution(const XLA_FFI_CallFrame& call) {
  return call.struct_size >= XLA_FFI_CallFrame_STRUCT_SIZE &&
         !(call.extension_start && call.extension_start->type == XLA_FFI_Extension_Metadata) &&
         call.stage == XLA_FFI_ExecutionStage_EXECUTE;
}

}  // namespace

Pool Call::pool() const {
  if (frame_.most_entries <= kFewEntries) return {};
  XLA_FFI_CallFrame& call = frame_.call;
  int64_t threads = 0;
  XLA_FFI_ThreadPool_NumThreads_Args args{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                          call.ctx, &threads};
  if (Failed(call.api, call.api->XLA_FFI_ThreadPool_NumThreads(&args))) return {};
  return {std::max<int64_t>(threads, 1), &call, Schedule};
}

void* Handle(void* call_frame, const Handler& handler) {
  auto& call = *static_cast<XLA_FFI_CallFrame*>(call_frame);
  if (!IsExecution(call)) return kBinding(&call);
  try {
    const Call::Frame frame(call);
    const void* version = frame.FindScalar("interface", XLA_FFI_DataType_S64);
    Require(version && *static_cast<const int64_t*>(version) == kInterfaceVersion,
            "this program was exported by another version of jaxheap: export it again, or run it "
            "with the version that made it");
    RunByDtype(handler, frame);
    return nullptr;
  } catch (const std::invalid_argument& error) {
    return Failure(call.api, XLA_FFI_Error_Code_INVALID_ARGUMENT, error.what());
  } catch (const std::bad_alloc&) {
    return Failure(call.api, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED,
                   "out of memory for the native kernel's workspace");
  } catch (const std::exception& error) {  // No exception may cross XLA's C interface.
    return Failure(call.api, XLA_FFI_Error_Code_INTERNAL, error.what());
  }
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
