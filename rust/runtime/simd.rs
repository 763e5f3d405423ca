//! The choice of instruction set.
//!
//! Kernels are plain loops over arrays of [`LANES`] numbers, compiled once for each instruction
//! set. They fuse a multiply and an add only where that is asked for by name, so every path rounds
//! alike. The exceptions are faer's dense kernels and those that take an [`Fma`], which fuse where
//! the processor can.

use crate::number::Scalar;

/// Numbers handled side by side: one AVX-512 register of `f32`, or two of `f64`.
pub(crate) const LANES: usize = 16;

/// An instruction set that this processor has been seen to support.
#[derive(Clone, Copy, Debug)]
pub struct Isa(InstructionSet);

#[derive(Clone, Copy, Debug)]
enum InstructionSet {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    /// What the target always has: NEON on AArch64, SSE2 on x86-64.
    Baseline,
}

impl Isa {
    /// Every path that this processor can run, widest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let wide = [
            pulp::x86::V4::try_new().map(InstructionSet::Avx512),
            pulp::x86::V3::try_new().map(InstructionSet::Avx2),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let wide: [Option<InstructionSet>; 0] = [];
        wide.into_iter().flatten().chain([InstructionSet::Baseline]).map(Self)
    }

    /// The widest path that this processor can run.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(InstructionSet::Baseline))
    }

    /// `"avx512"`, `"avx2"`, `"neon"` or `"portable"`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) => "avx2",
            InstructionSet::Baseline if cfg!(target_arch = "aarch64") => "neon",
            InstructionSet::Baseline => "portable",
        }
    }

    /// What [`vectorized`] calls. `body` must be `#[inline(always)]`.
    #[inline(always)]
    pub(crate) fn run<T>(self, body: impl FnOnce() -> T) -> T {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(simd) => simd.vectorize(body),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.vectorize(body),
            InstructionSet::Baseline => body(),
        }
    }

    /// What [`fused`] calls.
    #[cfg(feature = "cholesky")]
    #[inline(always)]
    pub(crate) fn run_fused<T>(self, body: impl FnOnce(Fma) -> T) -> T {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(simd) => simd.vectorize(
                #[inline(always)]
                || body(Fma { fused: true, doubles: 32 * 8 }),
            ),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.vectorize(
                #[inline(always)]
                || body(Fma::AVX2),
            ),
            InstructionSet::Baseline => body(Fma::BASELINE),
        }
    }

    /// What [`gathering`] calls.
    #[inline(always)]
    pub(crate) fn run_without_gathers<T>(self, body: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if let Some(simd) = self.avx2() {
            return simd.vectorize(body);
        }
        body()
    }

    /// [`Self::run_fused`] on the same paths.
    #[cfg(feature = "cholesky")]
    #[inline(always)]
    pub(crate) fn run_fused_without_gathers<T>(self, body: impl FnOnce(Fma) -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if let Some(simd) = self.avx2() {
            return simd.vectorize(
                #[inline(always)]
                || body(Fma::AVX2),
            );
        }
        body(Fma::BASELINE)
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    fn avx2(self) -> Option<pulp::x86::V3> {
        match self.0 {
            InstructionSet::Avx512(simd) => Some(*simd),
            InstructionSet::Avx2(simd) => Some(simd),
            InstructionSet::Baseline => None,
        }
    }
}

/// As [`vectorized`], for a closure that reads by index. It takes the widest path on which the compiler makes
/// plain loads of that. Gather instructions are at best a little faster, and twice as slow where microcode
/// guards them.
macro_rules! gathering {
    ($isa:expr, || $body:expr $(,)?) => {
        $isa.run_without_gathers(
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use gathering;

/// Runs a closure compiled for an instruction set.
macro_rules! vectorized {
    ($isa:expr, || $body:expr $(,)?) => {
        $isa.run(
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use vectorized;

/// As [`vectorized`], for a closure that takes an [`Fma`].
#[cfg(feature = "cholesky")]
macro_rules! fused {
    ($isa:expr, |$fma:ident| $body:expr) => {
        $isa.run_fused(
            #[inline(always)]
            |$fma| $body,
        )
    };
    ($isa:expr, gathering if $narrow:expr, |$fma:ident| $body:expr) => {
        if const { $narrow } {
            $isa.run_fused_without_gathers(
                #[inline(always)]
                |$fma| $body,
            )
        } else {
            fused!($isa, |$fma| $body)
        }
    };
}
#[cfg(feature = "cholesky")]
pub(crate) use fused;

/// The multiply-add of the instruction set in use. It is a constant once inlined.
#[cfg(feature = "cholesky")]
#[derive(Clone, Copy)]
pub(crate) struct Fma {
    fused: bool,
    /// The doubles that its registers hold, at most.
    doubles: usize,
}

#[cfg(feature = "cholesky")]
impl Fma {
    #[cfg(target_arch = "x86_64")]
    const AVX2: Self = Self { fused: true, doubles: 16 * 4 };
    const BASELINE: Self = Self { fused: cfg!(target_arch = "aarch64"), doubles: 32 * 2 };

    /// Whether so many sums stay in registers, with as much room again for their terms.
    #[inline(always)]
    pub fn holds<R>(self, sums: usize) -> bool {
        2 * sums * size_of::<R>() <= 8 * self.doubles
    }

    /// `sum − ab`.
    #[inline(always)]
    pub fn less<R: crate::number::Real>(self, sum: R, a: R, b: R) -> R {
        match (self.fused, size_of::<R>()) {
            (false, _) => sum - a * b,
            (true, 4) => R::of((-a.re() as f32).mul_add(b.re() as f32, sum.re() as f32).into()),
            (true, _) => R::of((-a.re()).mul_add(b.re(), sum.re())),
        }
    }

    /// The same in each lane, where `a` may be of a narrower type.
    #[inline(always)]
    pub fn less_each<R: crate::number::Real, A: crate::number::Real, const N: usize>(
        self,
        mut sums: [R; N],
        a: [A; N],
        b: [R; N],
    ) -> [R; N] {
        for lane in 0..N {
            sums[lane] = self.less(sums[lane], R::of(a[lane].re()), b[lane]);
        }
        sums
    }
}

/// Adds the lanes pairwise, in a fixed order.
#[inline(always)]
pub(crate) fn total<T: Scalar>(mut lanes: [T; LANES]) -> T {
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            let other = lanes[lane + half];
            lanes[lane] += other;
        }
    }
    lanes[0]
}

/// Asks for the cache line at `pointer`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(pointer: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(pointer.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = pointer;
}

/// Asks for the item that lies `distance` items beyond this one. The processor's own prefetcher
/// stops at every page.
#[inline(always)]
pub(crate) fn fetch_ahead<T>(item: &T, distance: usize) {
    let later = std::ptr::from_ref(item).wrapping_add(distance).cast::<u8>();
    for line in 0..size_of::<T>().div_ceil(64) {
        prefetch(later.wrapping_add(64 * line));
    }
}
