// Real and complex numbers behind one interface. N stands for R or Complex<R>, where R may be a
// vector: real and imaginary parts then lie in separate vectors.
#pragma once

#include "simd/vectors.h"

namespace jaxheap::JAXHEAP_ISA {

template <class N>
constexpr bool kIsComplex = false;
template <class R>
constexpr bool kIsComplex<Complex<R>> = true;

template <class R>
JAXHEAP_INLINE R Re(R x) {
  return x;
}
template <class R>
JAXHEAP_INLINE R Re(Complex<R> x) {
  return x.re;
}

template <class N>
using RealOf = decltype(Re(N()));
// A number that is real or complex like N, with parts of type R.
template <class N, class R>
using Like = std::conditional_t<kIsComplex<N>, Complex<R>, R>;
// A packet is a vector of elements. N may be either.
template <class N>
using PacketOf = Like<N, Vector<ScalarOf<RealOf<N>>>>;
template <class N>
using ElementOf = Like<N, ScalarOf<RealOf<N>>>;

// For the explicit instantiation of code that several units share.
#define JAXHEAP_FOR_ELEMENTS(macro) \
  macro(float) macro(double) macro(Complex<float>) macro(Complex<double>)
#define JAXHEAP_FOR_PACKETS(macro) \
  macro(Floats) macro(Doubles) macro(Complex<Floats>) macro(Complex<Doubles>)

// Applies `function` to the real parts of its arguments, and to their imaginary parts.
template <class Function, class N, class... Rest>
JAXHEAP_INLINE auto PartByPart(const Function& function, N x, Rest... rest) {
  if constexpr (kIsComplex<N>) {
    using R = decltype(function(x.re, rest.re...));
    return Complex<R>{function(x.re, rest.re...), function(x.im, rest.im...)};
  } else {
    return function(x, rest...);
  }
}

template <class N>
JAXHEAP_INLINE N FromReal(RealOf<N> x) {
  if constexpr (kIsComplex<N>) {
    return {x, RealOf<N>()};
  } else {
    return x;
  }
}

template <class N>
JAXHEAP_INLINE N One() {
  return FromReal<N>(Splat<RealOf<N>>(1));
}

template <class N>
JAXHEAP_INLINE N NotANumber() {
  return FromReal<N>(Splat<RealOf<N>>(std::numeric_limits<double>::quiet_NaN()));
}

template <class Packet, class N>
JAXHEAP_INLINE Packet Broadcast(N x) {
  return PartByPart([](auto part) JAXHEAP_LAMBDA { return Splat<RealOf<Packet>>(part); }, x);
}

template <class N>
JAXHEAP_INLINE N Select(Mask<RealOf<N>> mask, N a, N b) {
  return PartByPart([&](auto x, auto y) JAXHEAP_LAMBDA { return mask ? x : y; }, a, b);
}

template <class N>
JAXHEAP_INLINE N Times(N x, RealOf<N> factor) {
  return PartByPart([&](auto part) JAXHEAP_LAMBDA { return part * factor; }, x);
}

template <class N>
JAXHEAP_INLINE N Over(N x, RealOf<N> divisor) {
  return PartByPart([&](auto part) JAXHEAP_LAMBDA { return part / divisor; }, x);
}

template <class N>
JAXHEAP_INLINE N Minus(N a, N b) {
  return PartByPart([](auto x, auto y) JAXHEAP_LAMBDA { return x - y; }, a, b);
}

template <class N>
JAXHEAP_INLINE N Plus(N a, N b) {
  return PartByPart([](auto x, auto y) JAXHEAP_LAMBDA { return x + y; }, a, b);
}

template <class Packet>
JAXHEAP_INLINE auto SumOfLanes(Packet packet) {
  auto add = [](auto x, auto y) JAXHEAP_LAMBDA { return x + y; };
  return PartByPart([&](auto part) JAXHEAP_LAMBDA { return FoldLanes(part, add); }, packet);
}

template <class Packet>
JAXHEAP_INLINE ElementOf<Packet> FirstLane(Packet packet) {
  return PartByPart([](auto part) JAXHEAP_LAMBDA { return part[0]; }, packet);
}

template <class N>
JAXHEAP_INLINE N Negative(N x) {
  return PartByPart([](auto part) JAXHEAP_LAMBDA { return -part; }, x);
}

template <class N>
JAXHEAP_INLINE N Conj(N x) {
  if constexpr (kIsComplex<N>) x.im = -x.im;
  return x;
}

// Here and in MulAdd, a may be real where b is complex.
template <class A, class N>
JAXHEAP_INLINE N Mul(A a, N b) {
  if constexpr (kIsComplex<A>) {
    return {Fma<true>(a.im, b.im, a.re * b.re), Fma(a.im, b.re, a.re * b.im)};
  } else {
    return Times(b, a);
  }
}

// a·b + c, with a negated and conjugated on request. The signs fold into the instructions.
template <bool kNegate = false, bool kConjugate = false, class A, class N>
JAXHEAP_INLINE N MulAdd(A a, N b, N c) {
  auto add = [](auto x, auto y, auto z) JAXHEAP_LAMBDA { return Fma<kNegate>(x, y, z); };
  if constexpr (kIsComplex<A>) {
    return {Fma<kNegate == kConjugate>(a.im, b.im, add(a.re, b.re, c.re)),
            Fma<kNegate != kConjugate>(a.im, b.re, add(a.re, b.im, c.im))};
  } else {
    return PartByPart([&](auto y, auto z) JAXHEAP_LAMBDA { return add(a, y, z); }, b, c);
  }
}

// |x|²
template <class N>
JAXHEAP_INLINE RealOf<N> Abs2(N x) {
  if constexpr (kIsComplex<N>) {
    return Fma(x.re, x.re, x.im * x.im);
  } else {
    return x * x;
  }
}

// 1/x, for an x whose square is in range.
template <class N>
JAXHEAP_INLINE N Inverse(N x) {
  if constexpr (kIsComplex<N>) {
    return Times(Conj(x), 1 / Abs2(x));
  } else {
    return 1 / x;
  }
}

// max(|Re x|, |Im x|)
template <class N>
JAXHEAP_INLINE RealOf<N> Magnitude(N x) {
  if constexpr (kIsComplex<N>) {
    return Max(Abs(x.re), Abs(x.im));
  } else {
    return Abs(x);
  }
}

// The sign of Re x, and 1 where Re x = 0.
template <class N>
JAXHEAP_INLINE RealOf<N> Sign(N x) {
  using R = RealOf<N>;
  // A branch on the sign of one number would be mispredicted half the time.
  if constexpr (kIsScalar<R>) return 1 - 2 * (Re(x) < 0);
  return Re(x) < R() ? Splat<R>(-1) : Splat<R>(1);
}

// x / |x|, and 1 at zero.
template <class N>
JAXHEAP_INLINE N Phase(N x) {
  if constexpr (kIsComplex<N>) {
    x = Times(x, ScaleOf(Magnitude(x)).inverse);
    const auto length = Sqrt(Abs2(x));
    return Select(length == RealOf<N>(), One<N>(), Over(x, length));
  } else {
    return Sign(x);
  }
}

}  // namespace jaxheap::JAXHEAP_ISA
