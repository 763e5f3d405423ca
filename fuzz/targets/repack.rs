//! The repacked product is exactly the plain one, on small integers.
#![no_main]

#[path = "../../rust/tests/common.rs"]
mod common;

use kantorovich::Team;
use kantorovich::operator::{Layout, Operator, Repacked};

// Each run is a start, a length, and the steps of row and column: a band, a hub, or a scatter.
libfuzzer_sys::fuzz_target!(|input: (u16, Vec<(u16, u16, u16, u8, u8, i8)>)| {
    let n = usize::from(input.0 % 900);
    let ties = input.1.iter().take(12).flat_map(|&(i, j, length, down, across, value)| {
        let at =
            |start: u16, step: u8, k: usize| usize::from(start % 900) + usize::from(step % 3) * k;
        (0..usize::from(length % 900))
            .map(move |k| (at(i, down, k), at(j, across, k), f64::from(value)))
    });
    let (arrays, team) = (common::Arrays::new(n, 1.0, ties), Team::new(1));
    let x: Vec<f64> = (0..2 * n).map(|k| (k * k % 17) as f64).collect();
    let (matrix, mut plain, mut packed) = (arrays.matrix(), x.clone(), x.clone());
    matrix.apply(&team, &x, &mut plain).unwrap();
    Repacked { matrix, layout: &Layout::after(0) }.apply(&team, &x, &mut packed).unwrap();
    assert_eq!(plain, packed);
});
