//! The choice of instruction set, and the one operation that compilers do not vectorise: a gather.
//!
//! Kernels are plain loops over arrays of [`LANES`] numbers, compiled once for each instruction
//! set. None of them fuses a multiply and an add, so every path rounds alike.

use super::Scalar;

/// Numbers handled side by side: one AVX-512 register of `f32`, or two of `f64`.
pub(crate) const LANES: usize = 16;

/// An instruction set that this processor has been seen to support.
#[derive(Clone, Copy, Debug)]
pub struct Isa(Level);

#[derive(Clone, Copy, Debug)]
enum Level {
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
            pulp::x86::V4::try_new().map(Level::Avx512),
            pulp::x86::V3::try_new().map(Level::Avx2),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let wide: [Option<Level>; 0] = [];
        wide.into_iter().flatten().chain([Level::Baseline]).map(Self)
    }

    /// The widest path that this processor can run.
    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Level::Baseline))
    }

    /// `"avx512"`, `"avx2"`, `"neon"` or `"portable"`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2(_) => "avx2",
            Level::Baseline if cfg!(target_arch = "aarch64") => "neon",
            Level::Baseline => "portable",
        }
    }

    /// Runs `body` compiled for this instruction set. It must be `#[inline(always)]`.
    #[inline(always)]
    pub(crate) fn run<T>(self, body: impl FnOnce() -> T) -> T {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512(simd) => simd.vectorize(body),
            #[cfg(target_arch = "x86_64")]
            Level::Avx2(simd) => simd.vectorize(body),
            Level::Baseline => body(),
        }
    }

    /// For each lane, the sum over `k` of `values[k][lane] * x[columns[k][lane]]`.
    ///
    /// # Safety
    /// Every column must be less than `x.len()`, and less than 2³¹.
    #[inline(always)]
    pub(crate) unsafe fn gather_sum<T: Scalar, I: Offset>(
        self,
        values: &[[T; LANES]],
        columns: &[[I; LANES]],
        x: &[T],
    ) -> [T; LANES] {
        #[cfg(target_arch = "x86_64")]
        if T::PARTS == 1 {
            // SAFETY: the token shows that the processor has the instructions, T is a real type,
            // and the caller vouches for the columns.
            unsafe {
                match self.0 {
                    Level::Avx512(_) => return x86::gather_sum_512(values, columns, x),
                    Level::Avx2(_) => return x86::gather_sum_256(values, columns, x),
                    Level::Baseline => {}
                }
            }
        }
        let mut sum = [T::ZERO; LANES];
        for (value, column) in values.iter().zip(columns) {
            for lane in 0..LANES {
                let j = column[lane].into() as usize;
                // SAFETY: the caller vouches for the columns.
                sum[lane] += value[lane] * unsafe { *x.get_unchecked(j) };
            }
        }
        sum
    }
}

/// A column number, counted from the first column that its window uses.
pub(crate) trait Offset: bytemuck::Pod + Into<u32> {}
impl Offset for u16 {}
impl Offset for u32 {}

/// Adds the lanes pairwise, in a fixed order.
#[inline(always)]
pub(crate) fn total<T: Scalar>(mut lanes: [T; LANES]) -> T {
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            lanes[lane] = lanes[lane] + lanes[lane + half];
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

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::cast;

    use super::{LANES, Offset, Scalar};

    /// # Safety
    /// As for `Isa::gather_sum`, with `T` real, on a processor with AVX-512.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub unsafe fn gather_sum_512<T: Scalar, I: Offset>(
        values: &[[T; LANES]],
        columns: &[[I; LANES]],
        x: &[T],
    ) -> [T; LANES] {
        let rows = values.iter().zip(columns);
        if size_of::<T>() == 4 {
            let mut sum = _mm512_setzero_ps();
            for (value, column) in rows {
                let at = cast(column.map(Into::<u32>::into));
                // SAFETY: the caller vouches for the columns.
                let x = unsafe { _mm512_i32gather_ps::<4>(at, x.as_ptr().cast()) };
                sum = _mm512_add_ps(sum, _mm512_mul_ps(cast(*value), x));
            }
            return cast(sum);
        }
        let mut sum = [_mm512_setzero_pd(); 2];
        for (value, column) in rows {
            let at: [__m256i; 2] = cast(column.map(Into::<u32>::into));
            let value: [__m512d; 2] = cast(*value);
            for k in 0..2 {
                // SAFETY: the caller vouches for the columns.
                let x = unsafe { _mm512_i32gather_pd::<8>(at[k], x.as_ptr().cast()) };
                sum[k] = _mm512_add_pd(sum[k], _mm512_mul_pd(value[k], x));
            }
        }
        cast(sum)
    }

    /// # Safety
    /// As for `Isa::gather_sum`, with `T` real, on a processor with AVX2.
    #[inline]
    #[target_feature(enable = "avx2")]
    pub unsafe fn gather_sum_256<T: Scalar, I: Offset>(
        values: &[[T; LANES]],
        columns: &[[I; LANES]],
        x: &[T],
    ) -> [T; LANES] {
        let rows = values.iter().zip(columns);
        if size_of::<T>() == 4 {
            let mut sum = [_mm256_setzero_ps(); 2];
            for (value, column) in rows {
                let at: [__m256i; 2] = cast(column.map(Into::<u32>::into));
                let value: [__m256; 2] = cast(*value);
                for k in 0..2 {
                    // SAFETY: the caller vouches for the columns.
                    let x = unsafe { _mm256_i32gather_ps::<4>(x.as_ptr().cast(), at[k]) };
                    sum[k] = _mm256_add_ps(sum[k], _mm256_mul_ps(value[k], x));
                }
            }
            return cast(sum);
        }
        let mut sum = [_mm256_setzero_pd(); 4];
        for (value, column) in rows {
            let at: [__m128i; 4] = cast(column.map(Into::<u32>::into));
            let value: [__m256d; 4] = cast(*value);
            for k in 0..4 {
                // SAFETY: the caller vouches for the columns.
                let x = unsafe { _mm256_i32gather_pd::<8>(x.as_ptr().cast(), at[k]) };
                sum[k] = _mm256_add_pd(sum[k], _mm256_mul_pd(value[k], x));
            }
        }
        cast(sum)
    }
}
