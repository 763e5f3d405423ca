//! The cycle of any diagonally dominant matrix, singular ones too, is finite and positive.
#![no_main]

#[path = "../../rust/tests/common.rs"]
mod common;

use kantorovich::Team;
use kantorovich::operator::Operator;
use kantorovich::preconditioner::{Amg, AmgOptions};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, bool, Vec<(u8, u8, u8, bool, i8)>)| {
    let block_size = usize::from(input.1 % 3) + 1;
    let n = (usize::from(input.0) + 1) * block_size;
    let ties = input.3.iter().take(24).flat_map(|&(i, j, length, hub, size)| {
        let value = 10f64.powi(i32::from(size / 16)) * if size % 16 == 1 { 1.0 } else { -1.0 };
        (0..3 * usize::from(length))
            .map(move |k| (usize::from(i) + k, usize::from(j) + k * usize::from(!hub), value))
    });
    let (arrays, team) =
        (common::Arrays::new(n, if input.2 { 1e-300 } else { 1e-3 }, ties), Team::new(1));
    let a = arrays.matrix().real_form(&team).unwrap();
    let amg = Amg::new(&team, &a, AmgOptions { block_size, ..Default::default() }).unwrap();
    let form = amg.apply(&team, &common::vector(n), &mut vec![0.0; n]).unwrap()[0];
    assert!(form > 0.0 && form.is_finite(), "{form}");
});
