//! Matrices for tests, benchmarks and fuzzing.
#![allow(dead_code, reason = "each user needs only a part")]

use std::collections::BTreeMap;

use crate::Scalar;
use crate::operator::{Csr, Indices, Matrix};

/// Owned CSR arrays.
pub struct TestMatrix<T> {
    pub starts: Vec<i32>,
    pub columns: Vec<i32>,
    pub values: Vec<T>,
}

impl<T: Scalar> TestMatrix<T> {
    /// A Hermitian matrix with these couplings, whose diagonal exceeds their moduli by `margin`.
    pub fn new(n: usize, margin: f64, couplings: impl Iterator<Item = (usize, usize, T)>) -> Self {
        let mut rows = vec![BTreeMap::new(); n];
        for (i, j, value) in couplings.filter(|&(i, j, _)| i != j && i < n && j < n) {
            rows[i].insert(j, value);
            rows[j].insert(i, value.conj());
        }
        let mut out = Self { starts: vec![0], columns: Vec::new(), values: Vec::new() };
        for (i, mut row) in rows.into_iter().enumerate() {
            row.insert(i, T::of(margin + row.values().map(|v: &T| v.modulus()).sum::<f64>()));
            out.columns.extend(row.keys().map(|&j| j as i32));
            out.values.extend(row.values());
            out.starts.push(out.values.len() as i32);
        }
        out
    }

    pub fn grid(side: usize) -> Self {
        let couplings = (0..side * side).flat_map(|i| [(i, i + 1), (i, i + side)]);
        Self::new(side * side, 1e-3, couplings.map(|(i, j)| (i, j, T::new(-1.0, 0.25))))
    }

    /// Bands at these offsets, with gaps, and with values that never repeat.
    pub fn banded(n: usize, offsets: &[usize]) -> Self {
        let couplings = (0..n).flat_map(|i| offsets.iter().map(move |offset| (i, i + offset)));
        let couplings = couplings.enumerate().filter(|(k, _)| k % 23 > 0);
        Self::new(
            n,
            1e-2,
            couplings.map(|(k, (i, j))| (i, j, T::new(-noise(k).abs(), noise(k + 1)))),
        )
    }

    /// Couplings up to `reach` rows apart, and a hub.
    pub fn scattered(n: usize, reach: usize, seed: usize) -> Self {
        let other = |k: usize| (k / 3 + (noise(k + seed).abs() * reach as f64) as usize) % n;
        let couplings =
            (0..3 * n).map(|k| (k / 3, other(k), T::new(-noise(k).abs(), noise(k + 1))));
        Self::new(n, 1e-2, couplings.chain((0..n).step_by(5).map(|j| (n / 2, j, T::of(-0.5)))))
    }

    pub fn matrix(&self) -> Matrix<'_, T> {
        Csr::new(Indices::Narrow(&self.starts, &self.columns), &self.values).unwrap().into()
    }

    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, T)> {
        self.starts.windows(2).enumerate().flat_map(move |(i, ends)| {
            (ends[0] as usize..ends[1] as usize)
                .map(move |k| (i, self.columns[k] as usize, self.values[k]))
        })
    }
}

pub fn noise(k: usize) -> f64 {
    ((k as f64 * 12.9898).sin() * 43758.5453).fract()
}

pub fn vector<R: Scalar>(length: usize) -> Vec<R> {
    (1..=length).map(|k| R::of(noise(k))).collect()
}
