//! For each term of a residual's radius, a row whose error only that term covers.

use kantorovich::operator::Dense;
use kantorovich::{Team, proof};
use ndarray::Array2;

/// The centre and the radius of `−Σ row`, with each entry multiplied by `x`. Trailing zeros make the
/// row long enough for the loop that sums side by side.
fn enclosures(row: &[f64], x: f64) -> [(f64, f64); 2] {
    [row.len(), 64].map(|n| {
        let entry = |(i, j): (usize, usize)| row.get(j).copied().filter(|_| i == 0).unwrap_or(0.0);
        let a = Array2::from_shape_fn((n, n), entry);
        let (a, b, x) = (Dense::new(a.view()).unwrap().into(), vec![0.0; n], vec![x; n]);
        let found = proof::residual(&Team::new(1), &a, &b, &[&x]).unwrap();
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
