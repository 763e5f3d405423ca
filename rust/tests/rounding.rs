//! Residuals against exact arithmetic. For each term of a radius there is a row whose error only that
//! term covers.

use crate::operator::{Dense, Operator};
use crate::runtime::Isa;
use crate::{Team, proof};
use ndarray::Array2;

use super::common::{TestMatrix, noise};

#[test]
fn a_residual_keeps_what_a_plain_sum_would_lose_in_rows_of_any_length() {
    let whole = |k: usize| (noise(k) * 2f64.powi(36)).round();
    for (n, longest) in [(1, 1), (9, 4), (50, 11), (50, 13), (63, 63), (64, 30), (9000, 40)] {
        let mut a = TestMatrix { starts: vec![0], columns: Vec::new(), values: Vec::new() };
        for i in 0..n {
            let length = (i * i / 3 + n) % (longest + 1);
            a.columns.extend((0..length).map(|k| ((i + k) % n) as i32));
            a.starts.push(a.columns.len() as i32);
        }
        a.values.extend((1..=a.columns.len()).map(whole));
        let (x, mut exact) = (Vec::from_iter((0..n).map(|j| whole(7 * j + 3))), vec![0; n]);
        a.entries().for_each(|(i, j, value)| exact[i] += value as i128 * x[j] as i128);
        let lost = Vec::from_iter(exact.iter().map(|&sum| (sum as f64 as i128 - sum) as f64));
        assert!(lost.iter().any(|&lost| lost != 0.0));
        for isa in Isa::available() {
            let mut y = Vec::from_iter(exact.iter().map(|&sum| sum as f64));
            a.matrix().subtract(&Team::new(2).with_isa(isa), &x, &mut y).unwrap();
            assert_eq!(y, lost, "order {n}, {}", isa.name());
        }
    }
}

/// The centre and the radius of `−Σ row`, with each entry multiplied by `x`. Trailing zeros make the
/// row long enough for the loop that sums side by side.
fn enclosures(row: &[f64], x: f64) -> [(f64, f64); 2] {
    [row.len(), 64].map(|n| {
        let entry = |(i, j): (usize, usize)| row.get(j).copied().filter(|_| i == 0).unwrap_or(0.0);
        let a = Array2::from_shape_fn((n, n), entry);
        let (a, b, x) = (Dense::new(a.view()).unwrap().into(), vec![0.0; n], vec![x; n]);
        let found = proof::enclose(&Team::new(1), &a, &b, &[&x], true).unwrap();
        (found.mid[0], found.radius[0])
    })
}

#[test]
fn the_radius_covers_the_rounding_of_the_centre() {
    let lost = 2f64.powi(-60);
    for (mid, radius) in enclosures(&[1.0, lost], 1.0) {
        assert!(mid == -1.0 && radius >= lost);
    }
}

#[test]
fn the_radius_covers_the_rounding_of_the_summed_errors() {
    let (error, lost) = (2f64.powi(-60), 2f64.powi(-120));
    for (mid, radius) in enclosures(&[1.0, error, lost, -error], 1.0) {
        assert!(mid == -1.0 && radius >= lost);
    }
}

#[test]
fn the_radius_covers_products_that_underflow() {
    // Each product is a quarter of the least positive number, and rounds to zero.
    let (count, tiniest) = (40, f64::from_bits(1));
    for (mid, radius) in enclosures(&vec![2f64.powi(-538); count], 2f64.powi(-538)) {
        assert!(mid == 0.0 && radius >= (count / 4) as f64 * tiniest);
    }
}
