//! The four number types.
//!
//! A Hermitian system is a real symmetric system on the interleaved real and imaginary parts, with
//! the same eigenvalues and the same descent steps. So only matrices are ever complex: vector
//! kernels and methods work on slices of [`Scalar::Real`].

use std::fmt::Debug;
use std::ops::{Add, AddAssign, Mul, Neg, Sub, SubAssign};

use bytemuck::Pod;
use num_complex::Complex;

mod sealed {
    pub trait Sealed {}
}

/// `f32`, `f64`, `Complex<f32>` or `Complex<f64>`.
pub trait Scalar:
    sealed::Sealed
    + Pod
    + Debug
    + PartialEq
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Neg<Output = Self>
    + AddAssign
    + SubAssign
{
    /// The type of the real and imaginary parts.
    type Real: Real;
    /// The same kind of number in double precision.
    type Wide: Scalar<Real = f64>;
    /// 1 for a real type and 2 for a complex one.
    const PARTS: usize;
    /// Zero.
    const ZERO: Self;

    /// The real part.
    fn re(self) -> f64;
    /// The imaginary part.
    fn im(self) -> f64;
    /// The nearest number to `re + i im`. A real type ignores `im`.
    fn new(re: f64, im: f64) -> Self;
    /// The complex conjugate.
    fn conj(self) -> Self;

    /// The nearest number to a real value.
    #[inline(always)]
    fn of(re: f64) -> Self {
        Self::new(re, 0.0)
    }
    /// The nearest number of another type.
    #[inline(always)]
    fn to<U: Scalar>(self) -> U {
        U::new(self.re(), self.im())
    }
    /// The absolute value.
    #[inline(always)]
    fn modulus(self) -> f64 {
        if Self::PARTS == 1 { self.re().abs() } else { self.re().hypot(self.im()) }
    }
    /// `1 / self`, without overflow on the way.
    #[inline(always)]
    fn reciprocal(self) -> Self {
        let size = self.modulus();
        Self::new(self.re() / size / size, -self.im() / size / size)
    }
    /// Whether neither part is NaN or infinite.
    #[inline(always)]
    fn finite(self) -> bool {
        self.re().is_finite() && self.im().is_finite()
    }
}

/// `f32` or `f64`.
pub trait Real: Scalar<Real = Self, Wide = f64> {
    /// The gap between 1 and the next number.
    const EPSILON: f64;
    /// The largest finite number.
    const MAX: f64;
}

macro_rules! scalars {
    ($($real:ty),*) => {$(
        impl sealed::Sealed for $real {}
        impl sealed::Sealed for Complex<$real> {}

        impl Real for $real {
            const EPSILON: f64 = <$real>::EPSILON as f64;
            const MAX: f64 = <$real>::MAX as f64;
        }

        impl Scalar for $real {
            type Real = $real;
            type Wide = f64;
            const PARTS: usize = 1;
            const ZERO: Self = 0.0;
            #[inline(always)]
            fn re(self) -> f64 { self as f64 }
            #[inline(always)]
            fn im(self) -> f64 { 0.0 }
            #[inline(always)]
            fn new(re: f64, _: f64) -> Self { re as $real }
            #[inline(always)]
            fn conj(self) -> Self { self }
        }

        impl Scalar for Complex<$real> {
            type Real = $real;
            type Wide = Complex<f64>;
            const PARTS: usize = 2;
            const ZERO: Self = Complex { re: 0.0, im: 0.0 };
            #[inline(always)]
            fn re(self) -> f64 { self.re as f64 }
            #[inline(always)]
            fn im(self) -> f64 { self.im as f64 }
            #[inline(always)]
            fn new(re: f64, im: f64) -> Self { Complex { re: re as $real, im: im as $real } }
            #[inline(always)]
            fn conj(self) -> Self { Complex { re: self.re, im: -self.im } }
        }
    )*};
}
scalars!(f32, f64);

#[inline(always)]
pub(crate) fn as_parts<T: Scalar>(values: &[T]) -> &[T::Real] {
    bytemuck::cast_slice(values)
}

#[inline(always)]
pub(crate) fn as_scalars<T: Scalar>(parts: &[T::Real]) -> &[T] {
    bytemuck::cast_slice(parts)
}

#[inline(always)]
pub(crate) fn as_scalars_mut<T: Scalar>(parts: &mut [T::Real]) -> &mut [T] {
    bytemuck::cast_slice_mut(parts)
}
