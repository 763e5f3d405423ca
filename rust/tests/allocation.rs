//! The loops allocate nothing but their history, and an update of a factor nothing that grows with A.

use std::alloc::{GlobalAlloc, Layout as Block, System as Heap};
use std::cell::Cell;

use crate::Team;
use crate::graph::ordering;
use crate::method::{
    ColoredSplitting, ConjugateGradient, Gradient, IterativeMethod, Relaxation, Settings,
    SparseSplitting, System, solve,
};
use crate::operator::{Dense, Layout, Matrix, Repacked};
use crate::preconditioner::{Jacobi, Keep};
use ndarray::Array2;

use super::common::{TestMatrix, vector};
use super::fuzzed::multigrid_in_blocks;

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });
thread_local!(static LARGEST: Cell<usize> = const { Cell::new(0) });

/// Counts new blocks, and notes the largest. A history that grows is a `realloc`, and is not counted.
struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, block: Block) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        LARGEST.set(LARGEST.get().max(block.size()));
        // SAFETY: the caller's contract is passed on.
        unsafe { Heap.alloc(block) }
    }
    unsafe fn realloc(&self, pointer: *mut u8, block: Block, size: usize) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(size));
        // SAFETY: as above.
        unsafe { Heap.realloc(pointer, block, size) }
    }
    unsafe fn dealloc(&self, pointer: *mut u8, block: Block) {
        // SAFETY: as above.
        unsafe { Heap.dealloc(pointer, block) }
    }
}

#[test]
fn steps_allocate_nothing() {
    let (arrays, team) = (TestMatrix::<f64>::grid(130), Team::new(2));
    let (a, b) = (arrays.matrix(), vector::<f64>(16_900));
    let sparse = a.real_form(&team).unwrap();
    let (jacobi, amg) =
        (Jacobi::new(&team, &a).unwrap(), multigrid_in_blocks(&team, &sparse, 1, Keep::Nothing));
    let (sweep, plain) =
        (SparseSplitting::new(&team, &sparse, 1.5, false).unwrap(), System::new(&team, &a));
    let colors = ordering::colors(&team, &sparse).unwrap();
    let colored = ColoredSplitting::new(&team, &sparse, 1.0, true, &colors).unwrap();
    let (bands, layout) =
        (TestMatrix::<f64>::banded(16_900, &[1, 2, 3, 130]), Layout::after(0).hermitian(true));
    let triangle = Repacked { matrix: bands.matrix(), layout: &layout };
    let full = Array2::from_shape_fn((600, 600), |(i, j)| 0.9f64.powi(i.abs_diff(j) as i32));
    let dense = Matrix::from(Dense::new(full.view()).unwrap());
    let cases: [(&mut dyn IterativeMethod<f64>, _); 7] = [
        (&mut ConjugateGradient, System::new(&team, &triangle)),
        (&mut ConjugateGradient, System::new(&team, &dense)),
        (&mut Relaxation::new(&colored, None), plain),
        (&mut ConjugateGradient, plain.preconditioned(&jacobi)),
        (&mut ConjugateGradient, plain.preconditioned(&amg)),
        (&mut Gradient::OptimalStep, plain),
        (&mut Relaxation::new(&sweep, None), plain),
    ];
    for (method, system) in cases {
        let b = &b[..system.matrix.size()];
        let [_, few, many] = [1, 2, 9].map(|max_iterations| {
            let (settings, before) =
                (Settings { max_iterations, rtol: 0.0, ..Default::default() }, ALLOCATIONS.get());
            solve(&system, method, &settings, (b, &mut vec![0.0; b.len()], 1), None).unwrap();
            ALLOCATIONS.get() - before
        });
        assert_eq!(few, many);
    }
}

#[test]
#[cfg(feature = "cholesky")]
fn an_update_of_a_factor_allocates_nothing_that_grows_with_the_matrix() {
    use crate::solver::{Kind, Preconditioner};
    use crate::{Options, Solver};

    // Laplacians in a scrambled order, which are held at one unknown. Only a search or a factor shows that.
    let held = |n: usize, offsets: &[usize]| {
        let pairs = (0..n).flat_map(|i| offsets.iter().map(move |offset| (i, i + offset)));
        let scrambled = pairs.filter(|pair| pair.1 < n).map(|(i, j)| (i * 7 % n, j * 7 % n, -1.0));
        let mut arrays = TestMatrix::<f64>::new(n, 0.0, scrambled);
        arrays.values[0] += 1.0;
        arrays
    };
    for arrays in [held(90_000, &[1, 300]), held(90_000, &[1, 2])] {
        let mut options = Options::default();
        (options.preconditioner, options.threads) =
            (Preconditioner::Named(Kind::Cholesky), Some(1));
        let (mut solver, b) = (Solver::new(arrays.matrix(), options).unwrap(), vector(90_000));
        let first = solver.solve(&b).unwrap().x;
        solver.update(arrays.matrix()).unwrap();
        LARGEST.set(0);
        solver.update(arrays.matrix()).unwrap();
        assert!(LARGEST.get() < size_of_val(&b[..]), "a block of {} bytes", LARGEST.get());
        assert!(solver.solve(&b).unwrap().x == first);
    }
}
