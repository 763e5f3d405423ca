//! Turns a system that is nearly right into a positive definite one.

use std::sync::Arc;

use super::examine::{Handling, Surveyed, is_unsymmetric, require_symmetric, sides};
use super::nullspace::Nullspace;
use super::row_sums::may_have_constants;
use super::symmetric::{Asymmetry, needs_symmetric_part, symmetric_part};
use crate::Result;
use crate::number::{Scalar, as_scalars, as_scalars_mut};
use crate::operator::{Matrix, Owned};
use crate::runtime::Team;
use crate::runtime::memory::{collect, zeros};
use crate::solver::distributed::ranks::Ranks;
use crate::solver::distributed::rows::Rows;

/// The three forms of A that a solve uses. For a proper matrix they are one and the same.
pub(crate) struct Forms<T: Scalar> {
    /// A as the caller gave it, but for `signs`. Residuals come from it.
    pub given: Arc<Surveyed<T>>,
    /// The symmetric matrix that the iterations multiply by.
    pub inner: Arc<Surveyed<T>>,
    /// The definite matrix from which preconditioners are built.
    pub grounded: Arc<Surveyed<T>>,
    /// What each row of A was multiplied by, and each row of b must be. Empty if all are 1.
    pub signs: Vec<f64>,
    /// Unknowns that their own rows determine, and the diagonal of those rows.
    pub fixed: Vec<(usize, f64)>,
    /// Their number on all ranks.
    pub fixed_rows: usize,
    pub negated: bool,
    /// Given if `inner` is the symmetric part of a matrix that is further from it than rounding explains.
    pub(crate) asymmetry: Option<Asymmetry>,
}

impl<T: Scalar> Forms<T> {
    pub(crate) fn new(given: impl Into<Arc<Surveyed<T>>>) -> Self {
        let given = given.into();
        let (inner, grounded) = (given.clone(), given.clone());
        Self {
            given,
            inner,
            grounded,
            signs: Vec::new(),
            fixed: Vec::new(),
            fixed_rows: 0,
            negated: false,
            asymmetry: None,
        }
    }

    /// Eliminates identity rows whose columns were left in, and flips a negative sign. Any other
    /// matrix is left as it is.
    pub(crate) fn eliminate_dirichlet_rows(
        &mut self,
        team: &Team,
        ranks: &dyn Ranks,
        lent: Matrix<T>,
        handling: Handling,
    ) -> Result<()> {
        let survey = &self.given.survey;
        let a = self.given.rows(ranks, lent);
        let unsymmetric = is_unsymmetric(&a, survey)?;
        if !unsymmetric && survey.lowest_diagonal.0 >= 0.0 {
            return Ok(());
        }
        let n = a.block.order();
        let diagonal = a.block.diagonal(team)?;
        let own = ranks.own(n);
        let mut alone = zeros::<bool>(n)?;
        for i in own.clone().filter(|_| unsymmetric) {
            alone[i] = diagonal[i].re() != 0.0 && diagonal[i].im() == 0.0 && a.is_uncoupled(i)?;
        }
        let free = || own.clone().filter(|&i| !alone[i]).map(|i| diagonal[i].re());
        let negated = !ranks.any(free().any(|d| d > 0.0))? && ranks.any(free().any(|d| d < 0.0))?;
        let fixed: Vec<_> =
            (0..n).filter(|&i| alone[i]).map(|i| (i, diagonal[i].re().abs())).collect();
        let fixed_rows = ranks.total([fixed.len() as f64])?[0] as usize;
        if fixed_rows == 0 && !(negated && survey.is_symmetric()) {
            return Ok(());
        }

        let flips =
            |i: usize| if alone[i] { diagonal[i].re() < 0.0 } else { negated && own.contains(&i) };
        let flips = ranks.extended(collect((0..n).map(flips))?)?;
        let alone = ranks.extended(alone)?;
        let mut given = self.given.clone();
        let mut signs = Vec::new();
        if ranks.any(flips.contains(&true))? {
            signs = collect(flips[..n].iter().map(|&flips| if flips { -1.0 } else { 1.0 }))?;
            let tidy = Owned::tidy(team, &a.block)?;
            let rows = Rows { block: tidy.matrix(), ..a };
            given =
                Surveyed::edited(team, rows, handling, |i, _, v| if flips[i] { -v } else { v })?;
        }
        let mut inner = given.clone();
        if fixed_rows > 0 {
            let keep = |i: usize, j: usize, v: T| if alone[j] && i != j { T::ZERO } else { v };
            inner = Surveyed::edited(team, given.rows(ranks, lent), handling, keep)?;
            // One triangle of a symmetric matrix has such a row too. It leaves no symmetric rest,
            // or else one in which no two unknowns are coupled.
            let triangle = !survey.is_symmetric()
                && !inner.rows(ranks, lent).has_lower_coupling()?
                && matches!(sides(&a)?, (0, ..) | (_, 0, _));
            if !inner.survey.is_symmetric() || triangle {
                return Ok(());
            }
        }
        *self = Self {
            given,
            grounded: inner.clone(),
            inner,
            signs,
            fixed,
            fixed_rows,
            negated,
            asymmetry: None,
        };
        Ok(())
    }

    /// Refuses a matrix that is not nearly symmetric, and takes the symmetric part of one that is only
    /// nearly so. With `whole_pattern` it does that too if an entry has no stored partner.
    pub(crate) fn symmetrise(
        &mut self,
        team: &Team,
        ranks: &dyn Ranks,
        lent: Matrix<T>,
        handling: Handling,
        whole_pattern: bool,
    ) -> Result<()> {
        let rows = self.inner.rows(ranks, lent);
        let survey = &self.inner.survey;
        require_symmetric(&rows, survey)?;
        if needs_symmetric_part::<T>(survey) || (whole_pattern && !survey.symmetric_pattern) {
            self.asymmetry = Asymmetry::of(&rows, survey, handling)?;
            self.inner = symmetric_part(team, rows, handling)?;
            self.grounded = self.inner.clone();
        }
        Ok(())
    }

    /// Refuses identity rows, for a `purpose` that needs a symmetric matrix.
    #[cfg(feature = "cholesky")]
    pub(crate) fn require_no_identity_rows(&self, purpose: &str) -> Result<()> {
        let Some(&(first, _)) = self.fixed.first() else { return Ok(()) };
        Err(crate::Error::NotSymmetric(format!(
            "{purpose} needs a symmetric A, and this has identity rows whose columns were left in: {} of \
             them, from row {first} on. Remove them: with f the other unknowns, pass A[f][:, f], and solve \
             for (b - A @ x_fixed)[f]. A Solver with no constraints does that by itself",
            self.fixed_rows
        )))
    }

    /// The null vectors that are constant on a component.
    pub(crate) fn constants(
        &self,
        team: &Team,
        ranks: &dyn Ranks,
        lent: Matrix<T>,
        handling: Handling,
    ) -> Result<Nullspace<T>> {
        let a = self.inner.rows(ranks, lent);
        match may_have_constants(&a, &self.inner.survey, handling.epsilon)? {
            true => Nullspace::of_constants(team, &a, handling.epsilon),
            false => Ok(Nullspace::empty()),
        }
    }

    /// Holds one unknown for each null vector by a spring, so that preconditioners exist.
    pub(crate) fn ground(
        &mut self,
        team: &Team,
        ranks: &dyn Ranks,
        lent: Matrix<T>,
        nullspace: &Nullspace<T>,
        handling: Handling,
    ) -> Result<()> {
        // Rows that cancel only to a coarser precision would let the iterations run off along a constant.
        if let Some(sums) = nullspace.leftovers() {
            let balance = |i: usize, j: usize, v: T| if i == j { v - T::of(sums[i]) } else { v };
            let balanced = Owned::edited(team, &self.inner.matrix(lent), balance)?;
            self.inner = Arc::new(self.inner.with_block(balanced, handling));
        }
        let a = self.inner.rows(ranks, lent);
        let n = a.block.order();
        if ranks.any(a.block.is_sparse() && a.block.entries() + n > i32::MAX as usize)? {
            return Ok(());
        }
        let mut pinned: Vec<bool> = zeros(n)?;
        nullspace.pins(ranks, n)?.into_iter().for_each(|(i, _)| pinned[i] = true);
        let highest = self.inner.survey.highest_diagonal;
        let spring = T::of(if highest > 0.0 { highest } else { 1.0 });
        self.grounded = Surveyed::edited(team, a, handling, |i, j, v| match i == j && pinned[i] {
            true if v == T::ZERO => spring,
            true => v + v,
            false => v,
        })?;
        Ok(())
    }

    /// The stiffness of the spring at a `pin`.
    #[cfg(feature = "cholesky")]
    pub(crate) fn spring(&self, lent: Matrix<T>, pin: usize) -> f64 {
        let [with, without] = [&self.grounded, &self.inner].map(|form| form.matrix(lent));
        with.on_diagonal(pin).re() - without.on_diagonal(pin).re()
    }

    /// What the springs at the `pins` add to the logarithm of the determinant. With a spring d at each and the null
    /// vectors N there, it grows from the product of the other eigenvalues by `|det N|² ∏ d`.
    #[cfg(feature = "cholesky")]
    pub(crate) fn springs(&self, lent: Matrix<T>, pins: &[(usize, f64)]) -> f64 {
        pins.iter().map(|&(pin, weight)| self.spring(lent, pin).ln() + 2.0 * weight.ln()).sum()
    }

    /// The block `b` with the signs of `given`, unless they are its own.
    pub(crate) fn signed(&self, b: &[T::Real]) -> Result<Option<Vec<T::Real>>> {
        let n = self.signs.len();
        let signed = |k: usize| if self.signs[k / T::PARTS % n] < 0.0 { -b[k] } else { b[k] };
        (n > 0).then(|| collect((0..b.len()).map(signed))).transpose()
    }

    /// Makes the fixed unknowns of one column zero.
    pub(crate) fn release(&self, v: &mut [T::Real]) {
        self.fixed.iter().for_each(|&(i, _)| as_scalars_mut::<T>(v)[i] = T::ZERO);
    }

    /// Gives the fixed unknowns of one column their values.
    pub(crate) fn fix(&self, b: &[T::Real], x: &mut [T::Real]) {
        let b = as_scalars::<T>(b);
        let x = as_scalars_mut::<T>(x);
        for &(i, diagonal) in &self.fixed {
            x[i] = T::new(b[i].re() / diagonal, b[i].im() / diagonal);
        }
    }
}
