//! Dense and sparse Cholesky factorisations, through faer.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::linalg::cholesky::llt;
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, MatRef, Par, Side};

use super::require_positive;
use crate::error::require;
use crate::kernel::memory::{Spares, collect, zeros};
use crate::kernel::{MAX_COLUMNS, PerColumn, Scalar, Sparse, Team, vector};
use crate::operator::{Matrix, Operator, Storage, width};
use crate::{Error, Result};

/// Operations below which a factorisation runs on the calling thread: some tens of milliseconds.
const QUICK_WORK: f64 = 2e8;
/// Entries below which the same holds for the ordering.
const QUICK_ENTRIES: usize = 100_000;
/// faer splits its work for this many threads whatever their real number, so the bits are fixed.
const SPLIT: usize = 16;

/// The cost and the shape of a factor, found without computing it.
#[derive(Clone)]
pub struct Analysis {
    /// The numbers that the factor stores.
    pub entries: usize,
    /// The operations that it takes.
    pub work: f64,
    /// The most entries in one of its rows, which bounds the length of every inner product.
    pub longest_row: usize,
    sparse: Option<Arc<Pattern>>,
}

/// The lower triangle by rows, which faer reads as the upper triangle by columns.
struct Pattern {
    starts: Vec<usize>,
    columns: Vec<usize>,
    symbolic: SymbolicCholesky<usize>,
}

fn view<'a>(starts: &'a [usize], columns: &'a [usize]) -> SymbolicSparseColMatRef<'a, usize> {
    SymbolicSparseColMatRef::new_checked(starts.len() - 1, starts.len() - 1, starts, None, columns)
}

fn lower<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Sparse<'static, f64>> {
    a.real_form(team)?.filter(team, |i, j, _| j <= i)
}

fn offload<T: Send + 'static>(
    team: &Team,
    quick: bool,
    work: impl FnOnce(Par) -> Result<T> + Send + 'static,
) -> Result<T> {
    if quick { work(Par::Seq) } else { team.supervise(|| work(Par::rayon(SPLIT))) }
}

fn scratch(request: StackReq) -> Result<MemBuffer> {
    MemBuffer::try_new(request).map_err(|_| Error::OutOfMemory(request.size_bytes()))
}

impl Analysis {
    /// Orders a sparse matrix by approximate minimum degree. Its columns must be sorted.
    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Self> {
        let n = a.size();
        if matches!(a.storage, Storage::Dense(_)) || n == 0 {
            return Ok(Self {
                entries: n * n,
                work: (n as f64).powi(3) / 3.0,
                longest_row: n,
                sparse: None,
            });
        }
        let lower = lower(team, a)?;
        let sorted = (0..n).all(|i| lower.pattern(i).is_sorted_by(|a, b| a < b));
        require!(sorted, "Cholesky needs sorted columns without duplicates");
        let widen =
            |indices: &[u32]| team.tabulate(indices.len(), vector::GRAIN, |k| indices[k] as usize);
        let (starts, columns) = (widen(&lower.starts)?, widen(&lower.columns)?);
        offload(team, columns.len() < QUICK_ENTRIES, move |_| {
            let pattern = view(&starts, &columns);
            let symbolic = factorize_symbolic_cholesky(
                pattern,
                Side::Upper,
                SymmetricOrdering::Amd,
                Default::default(),
            )
            .map_err(|_| Error::OutOfMemory(3 * size_of_val(&*columns)))?;
            let (mut lengths, mut work) = (zeros::<usize>(n)?, 0.0);
            match symbolic.raw() {
                SymbolicCholeskyRaw::Simplicial(factor) => {
                    factor.row_idx().iter().for_each(|&i| lengths[i] += 1);
                    work = factor
                        .col_ptr()
                        .windows(2)
                        .map(|ends| ((ends[1] - ends[0]) as f64).powi(2))
                        .sum();
                }
                SymbolicCholeskyRaw::Supernodal(factor) => {
                    for s in 0..factor.n_supernodes() {
                        let (own, below) = (
                            factor.supernode_begin()[s]..factor.supernode_end()[s],
                            factor.supernode(s).pattern(),
                        );
                        own.clone()
                            .chain(below.iter().copied())
                            .for_each(|i| lengths[i] += own.len());
                        work += (1..=own.len())
                            .map(|k| ((k + below.len()) as f64).powi(2))
                            .sum::<f64>();
                    }
                }
            }
            let (entries, longest_row) =
                (symbolic.len_val(), lengths.into_iter().max().unwrap_or(0));
            Ok(Self {
                entries,
                work,
                longest_row,
                sparse: Some(Arc::new(Pattern { starts, columns, symbolic })),
            })
        })
    }
}

/// Powers of two `s` for which `SAS` has its diagonal in `[1, 4)`, one for each real part.
pub fn equilibration<T: Scalar>(team: &Team, a: &Matrix<T>) -> Result<Vec<f64>> {
    let diagonal = collect(a.diagonal(team)?.into_iter().map(T::re))?;
    require_positive(&diagonal)?;
    collect((0..a.size()).map(|k| 1.0 / vector::power_of_two(diagonal[k / T::PARTS].sqrt())))
}

/// The factor of `SAS − shift · I`, for the [`equilibration`] S and one triangle of A.
pub struct Cholesky {
    scale: Vec<f64>,
    values: Vec<f64>,
    sparse: Option<Arc<Pattern>>,
    spare: Spares<MemBuffer>,
}

impl Cholesky {
    /// Factorises a matrix with the pattern that was analysed. `None` if a pivot is not positive.
    pub fn new<T: Scalar>(
        team: &Team,
        a: &Matrix<T>,
        analysis: &Analysis,
        shift: f64,
    ) -> Result<Option<Self>> {
        let (n, scale, quick) = (a.size(), equilibration(team, a)?, analysis.work < QUICK_WORK);
        let shifted = |i: usize, j: usize, value: f64| {
            value * scale[i] * scale[j] - if i == j { shift } else { 0.0 }
        };
        let mut values = zeros(analysis.entries)?;
        let values = match (&a.storage, analysis.sparse.clone()) {
            (Storage::Csr(_), Some(pattern)) => {
                let lower = lower(team, a)?;
                let same = |ours: &[u32], theirs: &[usize]| {
                    ours.iter().map(|&k| k as usize).eq(theirs.iter().copied())
                };
                let unchanged =
                    same(&lower.starts, &pattern.starts) && same(&lower.columns, &pattern.columns);
                require!(unchanged, "the pattern is not the one that was analysed");
                let entries = lower.map_values(team, shifted)?.values.into_owned();
                offload(team, quick && entries.len() < QUICK_ENTRIES, move |par| {
                    let par = if quick { Par::Seq } else { par };
                    let Pattern { starts, columns, symbolic } = &*pattern;
                    let mut memory = scratch(
                        symbolic.factorize_numeric_llt_scratch::<f64>(par, Default::default()),
                    )?;
                    let (matrix, stack) = (
                        SparseColMatRef::new(view(starts, columns), &entries),
                        MemStack::new(&mut memory),
                    );
                    let done = symbolic
                        .factorize_numeric_llt(
                            &mut values,
                            matrix,
                            Side::Upper,
                            Default::default(),
                            par,
                            stack,
                            Default::default(),
                        )
                        .is_ok();
                    Ok(done.then_some(values))
                })?
            }
            (storage, sparse) => {
                require!(
                    sparse.is_none() && values.len() == n * n,
                    "the matrix is not the one that was analysed"
                );
                if let Storage::Dense(dense) = storage {
                    team.each(values.chunks_mut(32 * n.max(1)).enumerate(), |(panel, columns)| {
                        for (j, column) in (32 * panel..).zip(columns.chunks_mut(n)) {
                            (j..n).for_each(|i| column[i] = shifted(i, j, dense.real_entry(j, i)));
                        }
                        Ok(())
                    })?;
                }
                offload(team, quick, move |par| {
                    let mut memory = scratch(llt::factor::cholesky_in_place_scratch::<f64>(
                        n,
                        par,
                        Default::default(),
                    ))?;
                    let (matrix, stack) = (
                        MatMut::from_column_major_slice_mut(&mut values, n, n),
                        MemStack::new(&mut memory),
                    );
                    let done = llt::factor::cholesky_in_place(
                        matrix,
                        Default::default(),
                        par,
                        stack,
                        Default::default(),
                    )
                    .is_ok();
                    Ok(done.then_some(values))
                })?
            }
        };
        // An overflow anywhere reaches a later pivot, which then fails.
        Ok(values.map(|values| Self {
            scale,
            values,
            sparse: analysis.sparse.clone(),
            spare: Spares::new(),
        }))
    }
}

impl Operator<f64> for Cholesky {
    fn size(&self) -> usize {
        self.scale.len()
    }

    fn apply(&self, team: &Team, r: &[f64], z: &mut [f64]) -> Result<PerColumn> {
        let (n, columns) = (self.size(), width(self.size(), r, z)?);
        vector::fuse(team, (n, columns), [], [&self.scale, r], [z], |[], [s, r], [z]| {
            *z = s * r;
            []
        });
        let request = self
            .sparse
            .as_ref()
            .map(|p| p.symbolic.solve_in_place_scratch::<f64>(MAX_COLUMNS, Par::Seq));
        self.spare.with(
            || scratch(request.unwrap_or(StackReq::EMPTY)),
            |memory| {
                let (block, stack) =
                    (MatMut::from_column_major_slice_mut(z, n, columns), MemStack::new(memory));
                match &self.sparse {
                    Some(p) => LltRef::new(&p.symbolic, &self.values).solve_in_place_with_conj(
                        Conj::No,
                        block,
                        Par::Seq,
                        stack,
                    ),
                    None => llt::solve::solve_in_place(
                        MatRef::from_column_major_slice(&self.values, n, n),
                        block,
                        Par::Seq,
                        stack,
                    ),
                }
                Ok(())
            },
        )?;
        let [rz] =
            vector::fuse(team, (n, columns), [], [&self.scale, r], [z], |[], [s, r], [z]| {
                *z *= s;
                [r * *z]
            });
        Ok(rz)
    }
}
