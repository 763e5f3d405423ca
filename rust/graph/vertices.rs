//! The vertices of a mesh, among the unknowns of a hierarchical basis.
//!
//! Such a basis adds functions of higher degree to the linear ones. Each lives inside the elements
//! around some vertex, so its row's pattern lies within that vertex's. The linear functions alone add
//! up to a constant, which tells the basis from one of Lagrange.

use super::nodes::sample;
use crate::number::Scalar;
use crate::sparse::Sparse;

/// A vertex's row is at least this many times as long as one that it covers.
const LONGER: f64 = 1.2;
/// One entry in this many may lie outside, and one in any case, since assembly drops zeros.
const STRAY: usize = 12;
/// The rows cancel to less than this on the sum of the linear functions.
const ROUGH: f64 = 0.05;
/// A longer row is no element's.
const LONGEST: usize = 2000;

/// Whether no neighbour's pattern holds that of row i. Columns must be sorted.
pub(crate) fn is_vertex<T: Scalar>(a: &Sparse<T>, i: usize) -> bool {
    let own = a.pattern(i);
    let covers = |other: &[u32]| {
        let mut rest = other.iter().peekable();
        let mut strays = 0;
        own.iter().all(|j| {
            while rest.next_if(|&k| k < j).is_some() {}
            strays += usize::from(rest.peek() != Some(&j));
            strays <= (own.len() / STRAY).max(1)
        })
    };
    let lengths = (LONGER * own.len() as f64).ceil() as usize..=LONGEST;
    !own.iter().map(|&j| a.pattern(j as usize)).any(|p| lengths.contains(&p.len()) && covers(p))
}

/// Whether the basis seems to be hierarchical, from a few rows.
pub(crate) fn is_hierarchical<T: Scalar>(a: &Sparse<T>) -> bool {
    let rows = sample(a.rows()).step_by(8).filter(|&i| a.pattern(i).len() <= LONGEST);
    let count = rows.clone().count();
    // The share of a row that does not cancel.
    let roughness = |i: usize| {
        let terms = a.row(i).filter(|&(j, _)| is_vertex(a, j)).map(|(_, value)| value.re());
        let (sum, moduli) = terms.fold((0.0, 0.0), |sums, v| (sums.0 + v, sums.1 + v.abs()));
        // Terms that are only rounding need not cancel.
        let size = a.row(i).map(|(_, value)| value.modulus()).sum::<f64>();
        f64::abs(sum) / (moduli + 1e-8 * size + f64::MIN_POSITIVE)
    };
    // A boundary that is held spoils a row, so the worst quarter is left out.
    2 * rows.clone().filter(|&i| is_vertex(a, i)).count() < count
        && 4 * rows.filter(|&i| roughness(i) > ROUGH).count() < count
}
