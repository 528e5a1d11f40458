// Real arithmetic, written once for scalars and for vectors of JAXHEAP_VECTOR_BYTES.
// This is the only file that knows an instruction set.
#pragma once

#include <cassert>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#include "ffi/dispatch.h"

#if defined(__x86_64__) && !defined(__AVX__)
#include <emmintrin.h>  // which is much quicker to read
#elif defined(__x86_64__)
// GCC 12 warns about the deliberately undefined operands in its own AVX-512 header.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

// Forced inlining would make unoptimised builds, as for the sanitizers, enormous.
#if defined(__OPTIMIZE__)
#define JAXHEAP_LAMBDA __attribute__((always_inline))
#else
#define JAXHEAP_LAMBDA
#endif
#define JAXHEAP_INLINE inline JAXHEAP_LAMBDA
#define JAXHEAP_NOINLINE __attribute__((noinline))
// Unrolls a loop of constant length, so that the arrays which it indexes can live in registers.
// Clang also knows GCC's spelling, but then unrolls too late for that.
#if defined(__clang__)
#define JAXHEAP_UNROLL _Pragma("clang loop unroll(full)")
#else
#define JAXHEAP_UNROLL _Pragma("GCC unroll 24")
#endif

// The intrinsics that fit the vector width. Any other width runs lane by lane, which lets the
// tests run the code for wide vectors on any CPU.
#if JAXHEAP_VECTOR_BYTES == 64 && defined(__AVX512F__)
#define JAXHEAP_X86(name) _mm512_##name
#elif JAXHEAP_VECTOR_BYTES == 32 && defined(__AVX2__)
#define JAXHEAP_X86(name) _mm256_##name
#elif JAXHEAP_VECTOR_BYTES == 16 && defined(__x86_64__)
#define JAXHEAP_X86(name) _mm_##name
#elif JAXHEAP_VECTOR_BYTES == 16 && defined(__aarch64__)
#define JAXHEAP_NEON
#endif

namespace jaxheap::JAXHEAP_ISA {

// One kernel calls another, which its own unit has compiled, as RunOn<kIsa>(problem, pool).
constexpr Isa kIsa = Isa::JAXHEAP_ISA;

// A compact build leaves out special cases that only save time, to compile sooner.
#if defined(JAXHEAP_COMPACT)
constexpr bool kSpecialCases = false;
#else
constexpr bool kSpecialCases = true;
#endif

// Whether loops are blocked for the 32 registers of AVX-512 and NEON, or for 16.
#if JAXHEAP_VECTOR_BYTES == 64 || defined(JAXHEAP_NEON)
constexpr bool kManyRegisters = true;
#else
constexpr bool kManyRegisters = false;
#endif

using Floats = float __attribute__((vector_size(JAXHEAP_VECTOR_BYTES)));
using Doubles = double __attribute__((vector_size(JAXHEAP_VECTOR_BYTES)));

template <class T>
using Vector = std::conditional_t<std::is_same_v<T, float>, Floats, Doubles>;
template <class T>
constexpr int kLanes = JAXHEAP_VECTOR_BYTES / sizeof(T);

// R stands for a real type: float, double or a vector of them.
template <class R>
constexpr bool kIsScalar = std::is_floating_point_v<R>;
template <class R>
constexpr bool kIsSingle = std::is_same_v<R, float> || std::is_same_v<R, Floats>;
template <class R>
using ScalarOf = std::conditional_t<kIsSingle<R>, float, double>;
template <class R>
using Mask = decltype(R() < R());
template <class R>
using Bits =
    std::conditional_t<kIsScalar<R>, std::conditional_t<kIsSingle<R>, int32_t, int64_t>, Mask<R>>;

template <class To, class From>
JAXHEAP_INLINE To BitCast(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// x in every lane; x itself if it is an R already.
template <class R, class X>
JAXHEAP_INLINE R Splat(X x) {
  if constexpr (std::is_same_v<R, X>) {
    return x;
  } else {
    return static_cast<ScalarOf<R>>(x) - R();
  }
}

// Splat, for a compiler that would otherwise compute on the scalar and broadcast every result.
template <class T>
JAXHEAP_INLINE Vector<T> OpaqueSplat(T x) {
  Vector<T> vector = Splat<Vector<T>>(x);
#if defined(JAXHEAP_X86)
  asm("" : "+v"(vector));
#endif
  return vector;
}

// c ± a·b, in one rounding where the instruction set allows.
template <bool kSubtract = false, class R>
JAXHEAP_INLINE R Fma(R a, R b, R c) {
  // Left to itself, the compiler would spend a register on a negated factor that is used twice.
#if defined(JAXHEAP_X86) && defined(__FMA__)
  if constexpr (kSubtract && std::is_same_v<R, Floats>) return JAXHEAP_X86(fnmadd_ps)(a, b, c);
  if constexpr (kSubtract && std::is_same_v<R, Doubles>) return JAXHEAP_X86(fnmadd_pd)(a, b, c);
#elif defined(JAXHEAP_NEON)
  if constexpr (kSubtract && std::is_same_v<R, Floats>) return vfmsq_f32(c, a, b);
  if constexpr (kSubtract && std::is_same_v<R, Doubles>) return vfmsq_f64(c, a, b);
#endif
  if constexpr (kSubtract) a = -a;
#if defined(JAXHEAP_NEON) || (defined(JAXHEAP_X86) && defined(__FMA__))
  if constexpr (std::is_same_v<R, float>) return __builtin_fmaf(a, b, c);
  if constexpr (std::is_same_v<R, double>) return __builtin_fma(a, b, c);
#if defined(JAXHEAP_NEON)
  if constexpr (std::is_same_v<R, Floats>) return vfmaq_f32(c, a, b);
  if constexpr (std::is_same_v<R, Doubles>) return vfmaq_f64(c, a, b);
#else
  if constexpr (std::is_same_v<R, Floats>) return JAXHEAP_X86(fmadd_ps)(a, b, c);
  if constexpr (std::is_same_v<R, Doubles>) return JAXHEAP_X86(fmadd_pd)(a, b, c);
#endif
#else
  return a * b + c;
#endif
}

JAXHEAP_INLINE float Sqrt(float x) { return __builtin_sqrtf(x); }
JAXHEAP_INLINE double Sqrt(double x) { return __builtin_sqrt(x); }
#if defined(JAXHEAP_X86)
JAXHEAP_INLINE Floats Sqrt(Floats x) { return JAXHEAP_X86(sqrt_ps)(x); }
JAXHEAP_INLINE Doubles Sqrt(Doubles x) { return JAXHEAP_X86(sqrt_pd)(x); }
#elif defined(JAXHEAP_NEON)
JAXHEAP_INLINE Floats Sqrt(Floats x) { return vsqrtq_f32(x); }
JAXHEAP_INLINE Doubles Sqrt(Doubles x) { return vsqrtq_f64(x); }
#else
template <class V>
JAXHEAP_INLINE V Sqrt(V x) {
  JAXHEAP_UNROLL
  for (int lane = 0; lane < kLanes<ScalarOf<V>>; ++lane) x[lane] = Sqrt(x[lane]);
  return x;
}
#endif

JAXHEAP_INLINE bool Any(bool mask) { return mask; }
template <class M>
JAXHEAP_INLINE bool Any(M mask) {
#if defined(JAXHEAP_X86) && JAXHEAP_VECTOR_BYTES < 64
  return JAXHEAP_X86(movemask_ps)(BitCast<Floats>(mask)) != 0;
#elif defined(JAXHEAP_X86)
  return _mm512_test_epi32_mask(BitCast<__m512i>(mask), BitCast<__m512i>(mask)) != 0;
#elif defined(JAXHEAP_NEON)
  return vmaxvq_u32(BitCast<uint32x4_t>(mask)) != 0;
#else
  int64_t any = 0;
  for (unsigned lane = 0; lane < sizeof mask / sizeof mask[0]; ++lane) any |= mask[lane];
  return any != 0;
#endif
}

// Min and Max serve indices too.
template <class R>
JAXHEAP_INLINE R Min(R a, R b) {
#if defined(JAXHEAP_X86)
  if constexpr (std::is_same_v<R, Floats>) return JAXHEAP_X86(min_ps)(a, b);
  if constexpr (std::is_same_v<R, Doubles>) return JAXHEAP_X86(min_pd)(a, b);
#endif
  return a < b ? a : b;
}
template <class R>
JAXHEAP_INLINE R Max(R a, R b) {
#if defined(JAXHEAP_X86)
  if constexpr (std::is_same_v<R, Floats>) return JAXHEAP_X86(max_ps)(a, b);
  if constexpr (std::is_same_v<R, Doubles>) return JAXHEAP_X86(max_pd)(a, b);
#endif
  return a > b ? a : b;
}
constexpr int64_t CeilDiv(int64_t a, int64_t b) { return (a + b - 1) / b; }

template <class R>
JAXHEAP_INLINE R Abs(R x) {
  return BitCast<R>(BitCast<Bits<R>>(x) & ~BitCast<Bits<R>>(-R()));
}

// The largest e for which 2^e and 2^-e are both normal numbers.
template <class R>
constexpr int kLargestExponent = 1 - std::numeric_limits<ScalarOf<R>>::min_exponent;

template <class R, int kExponent>
JAXHEAP_INLINE R PowerOfTwo() {
  constexpr double kValue = [] {
    double value = 1;
    for (int i = 0; i < kExponent || i < -kExponent; ++i) value *= kExponent > 0 ? 2 : 0.5;
    return value;
  }();
  return Splat<R>(kValue);
}

template <class R>
constexpr int kFractionBits = std::numeric_limits<ScalarOf<R>>::digits - 1;

// floor(log2(size)) for a positive size, and its inverse.
template <class R>
JAXHEAP_INLINE Bits<R> Exponent(R size) {
  return (BitCast<Bits<R>>(size) >> kFractionBits<R>)-(kLargestExponent<R> + 1);
}
template <class R>
JAXHEAP_INLINE R FromExponent(Bits<R> exponent) {
  return BitCast<R>((exponent + (kLargestExponent<R> + 1)) << kFractionBits<R>);
}

// Division by `unit`, a power of two, is exact: it is multiplication by `inverse`.
template <class R>
struct Scale {
  R unit, inverse;
};

// The scale that brings `size` to about 2^kTarget, or as near as normal numbers allow.
template <int kTarget = 0, class R>
JAXHEAP_INLINE Scale<R> ScaleOf(R size) {
  const auto infinity = BitCast<Bits<R>>(Splat<R>(std::numeric_limits<double>::infinity()));
  R unit = BitCast<R>(BitCast<Bits<R>>(size) & infinity);
  if constexpr (kTarget != 0) unit *= PowerOfTwo<R, -kTarget>();
  unit =
      Min(Max(unit, PowerOfTwo<R, -kLargestExponent<R>>()), PowerOfTwo<R, kLargestExponent<R>>());
  const auto one = BitCast<Bits<R>>(Splat<R>(1));
  return {unit, BitCast<R>(one - BitCast<Bits<R>>(unit) + one)};
}

// Starts to fetch the memory `bytes` from `base`, which need not be valid.
JAXHEAP_INLINE void Prefetch(const void* base, int64_t bytes) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<intptr_t>(base) + bytes));
}

// Lane i of the result is lane Pattern::From(i) of a followed by b.
template <class Pattern, class V, int... kLane>
JAXHEAP_INLINE V Shuffle(V a, V b, std::integer_sequence<int, kLane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::From(kLane)...);
#else
  return __builtin_shuffle(a, b, Mask<V>{Pattern::From(kLane)...});
#endif
}
template <class Pattern, class V>
JAXHEAP_INLINE V Shuffle(V a, V b) {
  return Shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes<ScalarOf<V>>>());
}

template <int kDistance>
struct Neighbour {
  static constexpr int From(int lane) { return lane ^ kDistance; }
};

// Combines the lanes by halves.
template <class V, int kDistance = kLanes<ScalarOf<V>> / 2, class Combine>
JAXHEAP_INLINE ScalarOf<V> FoldLanes(V x, const Combine& combine) {
  if constexpr (kDistance == 0) {
    return x[0];
  } else {
    return FoldLanes<V, kDistance / 2>(combine(x, Shuffle<Neighbour<kDistance>>(x, x)), combine);
  }
}

// Calls body(std::integral_constant<int, i>) for each i below kCount, until it returns false.
template <int kCount, int kIndex = 0, class Body>
JAXHEAP_INLINE bool WhileConstant(const Body& body) {
  if constexpr (kIndex == kCount) {
    return true;
  } else {
    return body(std::integral_constant<int, kIndex>()) && WhileConstant<kCount, kIndex + 1>(body);
  }
}

// Calls body(std::integral_constant<int, count>), for a count from 1 to kMost.
template <int kMost, class Body>
JAXHEAP_INLINE void WithConstant(int64_t count, const Body& body) {
  assert(1 <= count);
  if constexpr (kMost > 1) {
    if (count < kMost) return WithConstant<kMost - 1>(count, body);
  }
  body(std::integral_constant<int, kMost>());
}

}  // namespace jaxheap::JAXHEAP_ISA
