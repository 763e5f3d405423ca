//! Substitution with a supernode of a few columns, whose unknowns stay in registers throughout.
//!
//! Most supernodes of a network or a plane mesh are so small that setting up the loops of a
//! [`Panel`](super::substitution::Panel) takes longer than its arithmetic. Here the width is a constant.

use super::panels::Float;
use super::substitution::{AHEAD, group, triangle};
use crate::runtime::simd::{Fma, prefetch};

/// The rows that a single vector takes at a time. Several vectors fill a register together.
const ROWS: usize = 4;

/// Evaluates `$narrow` with the constant `$N` if so many columns of `$W` vectors fit the registers.
macro_rules! by_width {
    (($width:expr, $W:ident), $N:ident => $narrow:expr, $wide:expr) => {
        by_width!(($width, $W), $N => $narrow, $wide, 1 2 3 4 5 6 7 8)
    };
    (($width:expr, $W:ident), $N:ident => $narrow:expr, $wide:expr, $($few:literal)+) => {
        match $width {
            $($few if const { $W <= 4 } => {
                const $N: usize = $few;
                $narrow
            })+
            _ => $wide,
        }
    };
}
pub(crate) use by_width;

/// `N` columns of a factor, and the places in the vectors of their rows: from `first` on, and then `later`.
pub(crate) struct Narrow<'a, F, const N: usize> {
    square: [&'a [F]; N],
    below: [&'a [F]; N],
    first: usize,
    later: &'a [u32],
    fma: Fma,
}

impl<'a, F: Float, const N: usize> Narrow<'a, F, N> {
    #[inline(always)]
    pub fn new(mut values: &'a [F], first: usize, later: &'a [u32], fma: Fma) -> Self {
        let (mut square, mut below) = ([&values[..0]; N], [&values[..0]; N]);
        for k in 0..N {
            (square[k], values) = values.split_at(N);
            (below[k], values) = values.split_at(later.len());
        }
        Self { square, below, first, later, fma }
    }

    /// The places of the later rows that are taken several at a time.
    #[inline(always)]
    fn together<const W: usize>(&self) -> &'a [[u32; ROWS]] {
        if W == 1 { self.later.as_chunks().0 } else { &[] }
    }

    /// Asks for what the sweep will read when it has gone a little beyond so many `entries`.
    #[inline(always)]
    fn fetch(&self, entries: usize, forward: bool) {
        let distance = if forward { AHEAD as isize } else { -(AHEAD as isize) };
        prefetch(self.square[0].as_ptr().wrapping_add(entries).wrapping_offset(distance));
    }

    /// Solves for its columns, and takes their share from its other rows.
    #[inline(always)]
    pub fn forward<const W: usize>(&self, x: &mut [[f64; W]]) {
        let l = self.below;
        let together = self.together::<W>();
        let mut solved = *group::<N, W>(x, self.first);
        triangle(self.fma, self.square, &mut solved, true);
        *group(x, self.first) = solved;
        for (c, places) in together.iter().enumerate() {
            let mut sums = [0.0; ROWS];
            for k in 0..N {
                sums = self.fma.less_each(sums, l[k].as_chunks().0[c], [solved[k][0]; ROWS]);
                if k % 2 == 0 {
                    self.fetch(ROWS * (N * c + k), true);
                }
            }
            for row in 0..ROWS {
                x[places[row] as usize][0] += sums[row];
            }
        }
        for i in ROWS * together.len()..self.later.len() {
            let y = &mut x[self.later[i] as usize];
            let mut sums = *y;
            for k in 0..N {
                sums = self.fma.less_each(sums, solved[k], [l[k][i].re(); W]);
            }
            *y = sums;
            if W > 1 {
                self.fetch(N * i, true);
                // This keeps the compiler from filling the register with rows.
                std::hint::black_box(());
            }
        }
    }

    /// Solves with the transpose for its columns, given its other rows.
    #[inline(always)]
    pub fn backward<const W: usize>(&self, x: &mut [[f64; W]]) {
        let l = self.below;
        let together = self.together::<W>();
        let mut solved = *group::<N, W>(x, self.first);
        if !together.is_empty() {
            let mut sums = [[0.0; ROWS]; N];
            // The first rows were solved last, so the others need not wait for them.
            for (c, places) in together.iter().enumerate().rev() {
                let mut y = [0.0; ROWS];
                for row in 0..ROWS {
                    y[row] = x[places[row] as usize][0];
                }
                for k in 0..N {
                    sums[k] = self.fma.less_each(sums[k], l[k].as_chunks().0[c], y);
                    if k % 2 == 0 {
                        self.fetch(ROWS * (N * c + k), false);
                    }
                }
            }
            let sums = std::hint::black_box(sums);
            for k in 0..N {
                solved[k][0] += (sums[k][0] + sums[k][2]) + (sums[k][1] + sums[k][3]);
            }
        }
        for i in (ROWS * together.len()..self.later.len()).rev() {
            let y = x[self.later[i] as usize];
            for k in 0..N {
                solved[k] = self.fma.less_each(solved[k], y, [l[k][i].re(); W]);
            }
            if W > 1 {
                self.fetch(N * i, false);
            }
        }
        let mut solved = if W > 1 { std::hint::black_box(solved) } else { solved };
        triangle(self.fma, self.square, &mut solved, false);
        *group(x, self.first) = solved;
    }
}
