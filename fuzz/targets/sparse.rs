//! Arbitrary index arrays are refused by everything, or accepted by everything.
#![no_main]

use kantorovich::Team;
use kantorovich::operator::{Csr, Indices, Matrix, Operator, ordering};

libfuzzer_sys::fuzz_target!(|input: (Vec<i8>, Vec<i8>, bool)| {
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
});
