//! The bodies of the fuzz targets. libFuzzer guides them, and the tests draw seeded inputs.
#![allow(dead_code, reason = "each target needs only its own")]

use super::common;
use crate::Team;
use crate::graph::directions::Directions;
use crate::graph::ordering;
use crate::operator::{Csr, Indices, Layout, Matrix, Operator, Repacked};
use crate::preconditioner::{Amg, Keep, Nodes};
use crate::sparse::Sparse;

pub type SparseInput = (Vec<i8>, Vec<i8>, bool);

/// Arbitrary index arrays are refused by everything, or accepted by everything.
pub fn sparse(input: SparseInput) {
    let [starts, columns] =
        [input.0, input.1].map(|v| v.into_iter().map(i64::from).collect::<Vec<_>>());
    let (values, team) = (vec![1.0; columns.len()], Team::new(1));
    let Ok(csr) = Csr::new(Indices::Wide(&starts, &columns), &values) else { return };
    let a = Matrix::from(if input.2 { csr.by_columns() } else { csr });
    let (x, mut y, sound) = (vec![1.0; a.size()], vec![0.0; a.size()], a.survey(&team).is_ok());
    assert_eq!(a.apply(&team, &x, &mut y).is_ok(), sound);
    assert_eq!(a.subtract(&team, &x, &mut y).is_ok(), sound);
    assert_eq!(a.sparse(&team).is_ok(), sound);
    if let Ok(sparse) = a.sparse(&team) {
        for number in [ordering::breadth_first, ordering::colors, ordering::domains] {
            ordering::permute(&team, &sparse, &number(&team, &sparse).unwrap().order).unwrap();
        }
    }
}

/// Each run is a start, a length, and the steps of row and column: a band, a hub, or a scatter.
pub type RepackInput = (u16, Vec<(u16, u16, u16, u8, u8, i8)>);

/// The repacked product is exactly the plain one, on small integers.
pub fn repack(input: RepackInput) {
    let n = usize::from(input.0 % 900);
    let couplings = input.1.iter().take(12).flat_map(|&(i, j, length, down, across, value)| {
        let at =
            |start: u16, step: u8, k: usize| usize::from(start % 900) + usize::from(step % 3) * k;
        (0..usize::from(length % 900))
            .map(move |k| (at(i, down, k), at(j, across, k), f64::from(value)))
    });
    let (arrays, team) = (common::TestMatrix::new(n, 1.0, couplings), Team::new(1));
    let x: Vec<f64> = (0..2 * n).map(|k| (k * k % 17) as f64).collect();
    let (matrix, mut plain, mut packed) = (arrays.matrix(), x.clone(), x.clone());
    matrix.apply(&team, &x, &mut plain).unwrap();
    Repacked { matrix, layout: &Layout::after(0) }.apply(&team, &x, &mut packed).unwrap();
    assert_eq!(plain, packed);
}

/// The hierarchy for so many interleaved unknowns at each node.
pub(super) fn multigrid_in_blocks(
    team: &Team,
    a: &Sparse<f64>,
    block_size: usize,
    keep: Keep,
) -> Amg {
    let directions =
        (block_size > 1).then(|| Directions::interleaved(a.rows(), block_size).unwrap());
    let nodes = directions.map(|directions| Nodes { directions, modes: None });
    Amg::new(team, a, nodes, keep).unwrap()
}

pub type MultigridInput = (u8, u8, bool, Vec<(u8, u8, u8, bool, i8)>);

/// The cycle of any diagonally dominant matrix, singular ones too, is finite and positive.
pub fn multigrid(input: MultigridInput) {
    let block_size = usize::from(input.1 % 3) + 1;
    let n = (usize::from(input.0) + 1) * block_size;
    let couplings = input.3.iter().take(24).flat_map(|&(i, j, length, hub, size)| {
        let value = 10f64.powi(i32::from(size / 16)) * if size % 16 == 1 { 1.0 } else { -1.0 };
        (0..3 * usize::from(length))
            .map(move |k| (usize::from(i) + k, usize::from(j) + k * usize::from(!hub), value))
    });
    let (arrays, team) =
        (common::TestMatrix::new(n, if input.2 { 1e-300 } else { 1e-3 }, couplings), Team::new(1));
    let a = arrays.matrix().real_form(&team).unwrap();
    let amg = multigrid_in_blocks(&team, &a, block_size, Keep::Nothing);
    let form = amg.apply(&team, &common::vector(n), &mut vec![0.0; n]).unwrap()[0];
    assert!(form > 0.0 && form.is_finite(), "{form}");
}
