// The XLA FFI handlers: they check buffers, describe the problem, and turn failures into errors.
#include <algorithm>
#include <initializer_list>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>

#include "ffi/problems.h"
#include "ffi/scratch.h"
#include "xla/ffi/api/ffi.h"

#define JAXHEAP_EXPORT extern "C" __attribute__((visibility("default")))

namespace jaxheap {
namespace {

namespace ffi = xla::ffi;

// Must equal _INTERFACE_VERSION in _engines/native/library.py.
constexpr int kInterfaceVersion = 1;

void Require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The buffers of one call. The first operand sets the dtype and the batch axes for all.
class Call {
 public:
  Call(ffi::RemainingArgs operands, ffi::RemainingRets results)
      : operands_(operands), results_(results), first_(Operand(0)) {}

  int64_t Rows(size_t operand) const { return *(Operand(operand).dimensions().end() - 2); }
  int64_t Columns(size_t operand) const { return Operand(operand).dimensions().back(); }

  int64_t Batch() const {
    int64_t batch = 1;
    for (size_t i = 0; i + 2 < first_.dimensions().size(); ++i) batch *= first_.dimensions()[i];
    return batch;
  }

  const void* Input(size_t index, int64_t rows, int64_t columns) const {
    return Data(Operand(index), rows, columns);
  }

  void* Output(size_t index, int64_t rows, int64_t columns) const {
    auto buffer = results_.get<ffi::AnyBuffer>(index);
    Require(buffer.has_value(), "a result is missing");
    void* data = Data(**buffer, rows, columns);
    PreferHugePages(data, (*buffer)->size_bytes());
    return data;
  }

  void RequireCounts(size_t operands, size_t results) const {
    Require(operands == operands_.size() && results == results_.size(),
            "the number of operands or results is wrong");
  }

  const Kernels& kernels() const {
    switch (first_.element_type()) {
      case ffi::F32:
        return KernelsFor(kFloat32);
      case ffi::F64:
        return KernelsFor(kFloat64);
      case ffi::C64:
        return KernelsFor(kComplex64);
      case ffi::C128:
        return KernelsFor(kComplex128);
      default:
        throw std::invalid_argument("the dtype must be float32, float64, complex64 or complex128");
    }
  }

 private:
  ffi::AnyBuffer Operand(size_t index) const {
    auto buffer = operands_.get<ffi::AnyBuffer>(index);
    Require(buffer.has_value(), "an operand is missing");
    Require(buffer->dimensions().size() >= 2, "operands must have at least two axes");
    return *buffer;
  }

  void* Data(const ffi::AnyBuffer& buffer, int64_t rows, int64_t columns) const {
    const auto shape = buffer.dimensions(), model = first_.dimensions();
    Require(buffer.element_type() == first_.element_type(), "all arrays must have one dtype");
    Require(
        shape.size() == model.size() && std::equal(model.begin(), model.end() - 2, shape.begin()),
        "all arrays must have the same batch axes");
    Require(rows > 0 && columns > 0, "matrices must not be empty");
    if (*(shape.end() - 2) != rows || shape.back() != columns) {
      throw std::invalid_argument("expected matrices of shape " + Text(rows, columns) + ", got " +
                                  Text(*(shape.end() - 2), shape.back()));
    }
    return buffer.untyped_data();
  }

  static std::string Text(int64_t rows, int64_t columns) {
    return "(" + std::to_string(rows) + ", " + std::to_string(columns) + ")";
  }

  ffi::RemainingArgs operands_;
  ffi::RemainingRets results_;
  ffi::AnyBuffer first_;
};

// a -> (q, r), or r alone.
void Qr(const Call& call, const Pool& pool, std::string_view kinds, std::string_view mode) {
  Require(mode == "reduced" || mode == "complete" || mode == "r",
          "mode must be reduced, complete or r");
  const bool with_q = mode != "r";
  call.RequireCounts(1, with_q ? 2 : 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  const int64_t r_rows = mode == "complete" ? m : k;
  Require(static_cast<int64_t>(kinds.size()) == k && kinds.find_first_not_of("TMG") == kinds.npos,
          "kinds must have T, M or G for each diagonal entry");
  const bool positive = kinds.find_first_not_of('M') == kinds.npos;
  call.kernels().qr(
      {call.Batch(), m, n, r_rows, positive ? nullptr : kinds.data(), call.Input(0, m, n),
       call.Output(with_q, r_rows, n), with_q ? call.Output(0, m, r_rows) : nullptr, nullptr},
      pool);
}

// a -> (r, generators)
void Factor(const Call& call, const Pool& pool) {
  call.RequireCounts(1, 2);
  const int64_t m = call.Rows(0), n = call.Columns(0), k = std::min(m, n);
  call.kernels().qr({call.Batch(), m, n, k, nullptr, call.Input(0, m, n), call.Output(0, k, n),
                     nullptr, call.Output(1, m, k)},
                    pool);
}

// (generators, b) -> Qb or Qᴴb
void Apply(const Call& call, const Pool& pool, bool adjoint) {
  call.RequireCounts(2, 1);
  const int64_t m = call.Rows(0), k = call.Columns(0), columns = call.Columns(1);
  Require(k <= m, "there must be no more generators than rows");
  call.kernels().apply({call.Batch(), m, k, columns, adjoint, call.Input(0, m, k),
                        call.Input(1, m, columns), call.Output(0, m, columns)},
                       pool);
}

// (r, b) -> R⁻¹b or R⁻ᴴb
void SolveTriangular(const Call& call, const Pool& pool, bool adjoint) {
  call.RequireCounts(2, 1);
  const int64_t k = call.Rows(0), columns = call.Columns(1);
  call.kernels().solve_triangular({call.Batch(), k, columns, adjoint, call.Input(0, k, k),
                                   call.Input(1, k, columns), call.Output(0, k, columns)},
                                  pool);
}

// (a, b) -> x
void Solve(const Call& call, const Pool& pool) {
  call.RequireCounts(2, 1);
  const int64_t m = call.Rows(0), n = call.Columns(0), columns = call.Columns(1);
  Require(m >= n, "the matrix must not be wide");
  call.kernels().solve({call.Batch(), m, n, columns, call.Input(0, m, n), call.Input(1, m, columns),
                        call.Output(0, n, columns)},
                       pool);
}

// r -> 1 or 0
void Singular(const Call& call, const Pool& pool, int64_t rows) {
  call.RequireCounts(1, 1);
  const int64_t k = call.Rows(0);
  Require(rows >= k, "the matrix must have at least the rows of its R");
  call.kernels().singular({call.Batch(), k, rows, call.Input(0, k, k), call.Output(0, 1, 1)}, pool);
}

// (q, r, and the cotangents of the factors that `given` names) -> a_bar
void Pullback(const Call& call, const Pool& pool, std::string_view given) {
  Require(given == "q" || given == "r" || given == "qr", "given must be q, r or qr");
  call.RequireCounts(2 + given.size(), 1);
  const int64_t m = call.Rows(0), n = call.Columns(1), k = std::min(m, n);
  const void* q_bar = given != "r" ? call.Input(2, m, k) : nullptr;
  const void* r_bar = given != "q" ? call.Input(1 + given.size(), k, n) : nullptr;
  call.kernels().pullback({call.Batch(), m, n, call.Input(0, m, k), q_bar, call.Input(1, k, n),
                           r_bar, call.Output(0, m, n)},
                          pool);
}

void Schedule(void* threads, void (*run)(void*), void* data) {
  static_cast<ffi::ThreadPool*>(threads)->Schedule([run, data] { run(data); });
}

template <auto kOperation, class... Attributes>
ffi::Error Guarded(ffi::ThreadPool threads, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   Attributes... attributes) {
  try {
    const Pool pool{std::max<int64_t>(threads.num_threads(), 1), &threads, Schedule};
    kOperation(Call(operands, results), pool, attributes...);
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(std::string("jaxheap: ") + error.what());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted,
                      "jaxheap: out of memory for the native kernel's workspace");
  }
}

auto Binding() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets(); }

XLA_FFI_DEFINE_HANDLER(kQr, (Guarded<Qr, std::string_view, std::string_view>),
                       Binding().Attr<std::string_view>("kinds").Attr<std::string_view>("mode"));
XLA_FFI_DEFINE_HANDLER(kFactor, Guarded<Factor>, Binding());
XLA_FFI_DEFINE_HANDLER(kApply, (Guarded<Apply, bool>), Binding().Attr<bool>("adjoint"));
XLA_FFI_DEFINE_HANDLER(kSolveTriangular, (Guarded<SolveTriangular, bool>),
                       Binding().Attr<bool>("adjoint"));
XLA_FFI_DEFINE_HANDLER(kSolve, Guarded<Solve>, Binding());
XLA_FFI_DEFINE_HANDLER(kSingular, (Guarded<Singular, int64_t>), Binding().Attr<int64_t>("rows"));
XLA_FFI_DEFINE_HANDLER(kPullback, (Guarded<Pullback, std::string_view>),
                       Binding().Attr<std::string_view>("given"));

}  // namespace

JAXHEAP_EXPORT int jaxheap_interface_version() { return kInterfaceVersion; }
JAXHEAP_EXPORT int jaxheap_select_isa(const char* name) { return SelectIsa(name); }
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_qr(XLA_FFI_CallFrame* frame) { return kQr(frame); }
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_factor(XLA_FFI_CallFrame* frame) { return kFactor(frame); }
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_apply(XLA_FFI_CallFrame* frame) { return kApply(frame); }
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_solve_triangular(XLA_FFI_CallFrame* frame) {
  return kSolveTriangular(frame);
}
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_solve(XLA_FFI_CallFrame* frame) { return kSolve(frame); }
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_singular(XLA_FFI_CallFrame* frame) {
  return kSingular(frame);
}
JAXHEAP_EXPORT XLA_FFI_Error* jaxheap_pullback(XLA_FFI_CallFrame* frame) {
  return kPullback(frame);
}

}  // namespace jaxheap
