//! The loops allocate nothing but their history.

use std::alloc::{GlobalAlloc, Layout as Block, System as Heap};
use std::cell::Cell;

use kantorovich::Team;
use kantorovich::method::{
    ConjugateGradient, Gradient, Method, Relaxation, Settings, SparseSplitting, System, solve,
};
use kantorovich::preconditioner::{Amg, AmgOptions, Jacobi};

use crate::common::{Arrays, vector};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

/// Counts new blocks. A history that grows is a `realloc`, and is not counted.
struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, block: Block) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's contract is passed on.
        unsafe { Heap.alloc(block) }
    }
    unsafe fn realloc(&self, pointer: *mut u8, block: Block, size: usize) -> *mut u8 {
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
    let (arrays, team) = (Arrays::<f64>::grid(130), Team::new(2));
    let (a, b) = (arrays.matrix(), vector::<f64>(16_900));
    let sparse = a.real_form(&team).unwrap();
    let (jacobi, amg) =
        (Jacobi::new(&team, &a).unwrap(), Amg::new(&team, &sparse, AmgOptions::default()).unwrap());
    let (sweep, plain) =
        (SparseSplitting::new(&team, &sparse, 1.5, false, &[]).unwrap(), System::new(&team, &a));
    let cases: [(&mut dyn Method<f64>, _); 4] = [
        (&mut ConjugateGradient, plain.preconditioned(&jacobi)),
        (&mut ConjugateGradient, plain.preconditioned(&amg)),
        (&mut Gradient::OptimalStep, plain),
        (&mut Relaxation::new(&sweep, None), plain),
    ];
    for (method, system) in cases {
        let [_, few, many] = [1, 2, 9].map(|max_iterations| {
            let (settings, before) =
                (Settings { max_iterations, rtol: 0.0, ..Default::default() }, ALLOCATIONS.get());
            solve(&system, method, &settings, (&b, &mut vec![0.0; b.len()], 1), None).unwrap();
            ALLOCATIONS.get() - before
        });
        assert_eq!(few, many);
    }
}
