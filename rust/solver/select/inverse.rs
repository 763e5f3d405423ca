//! A preconditioner that has been built, and the system as a method sees it with that one.

use std::sync::{Arc, OnceLock};

use crate::Result;
use crate::method::System;
use crate::number::Scalar;
use crate::operator::Operator;
use crate::preconditioner::{Amg, Jacobi, Permuted, Promoted};
use crate::solver::distributed::rows::{Deferring, DistributedProduct};
use crate::solver::distributed::{Apply, Joint};
use crate::solver::setup::deflated::Deflated;
use crate::solver::setup::examine::Surveyed;
use crate::solver::setup::nullspace::Nullspace;
use crate::solver::setup::pattern::Numbering;
use crate::solver::setup::prepared::{Call, Prepared};
use crate::solver::{Detail, Input, Kind};

/// The values of A in another numbering.
pub(crate) struct Renumbered<T: Scalar> {
    pub numbering: Arc<Numbering>,
    pub inner: Arc<Surveyed<T>>,
    pub grounded: Arc<Surveyed<T>>,
}

/// What applies `M⁻¹`.
pub(crate) enum Form<T: Scalar> {
    Absent,
    /// The caller's own, which each call lends.
    Lent,
    Diagonal(Jacobi<T>),
    Double(Box<dyn Operator<f64> + Send + Sync>),
    #[cfg(feature = "cholesky")]
    Factor(super::held::Held),
    /// One that the ranks apply together.
    Joint(Apply),
    /// With some values of A as they were when its coarsening was chosen.
    Multigrid(Amg, Arc<[f64]>),
}

pub(crate) struct Inverse<T: Scalar> {
    pub kind: Option<Kind>,
    pub(crate) form: Arc<Form<T>>,
    /// Given if it works in a numbering of its own.
    pub(crate) renumbered: Option<Arc<Renumbered<T>>>,
    pub detail: Detail,
    /// Whether it will take too few iterations to repay a repacking of A.
    pub(crate) few_iterations: bool,
    /// Whether it is a complete factor of A.
    pub(crate) complete: bool,
    /// The condition number of A with a unit diagonal, once such a factor has estimated it.
    pub(crate) condition: OnceLock<f64>,
    /// Whether it is a factor with a pivot that may be rounding.
    pub suspect: bool,
}

impl<T: Scalar> Inverse<T> {
    pub(crate) fn none() -> Self {
        Self::of(Form::Absent, Detail::default())
    }

    pub(crate) fn of(form: Form<T>, detail: Detail) -> Self {
        Self {
            kind: None,
            form: Arc::new(form),
            renumbered: None,
            detail,
            few_iterations: false,
            complete: false,
            condition: OnceLock::new(),
            suspect: false,
        }
    }

    /// The same for another A, of which it is no longer a complete factor.
    pub(crate) fn recycled(&self) -> Self {
        let form = match &*self.form {
            #[cfg(feature = "cholesky")]
            Form::Factor(held) => Arc::new(Form::Factor(held.recycled())),
            _ => self.form.clone(),
        };
        Self {
            kind: self.kind,
            form,
            detail: self.detail,
            few_iterations: self.few_iterations,
            ..Self::none()
        }
    }

    /// The caller's number of each unknown, if it has a numbering of its own.
    pub fn order(&self) -> Option<&[u32]> {
        self.renumbered.as_ref().and_then(|renumbered| renumbered.numbering.order())
    }

    /// Whether it is a complete factor in double precision, so that none is stronger.
    pub(crate) fn is_strongest(&self) -> bool {
        self.complete && !self.detail.single
    }

    /// Whether it is the factor of A itself.
    pub(crate) fn is_exact(&self) -> bool {
        self.is_strongest() && self.detail.shift == 0.0
    }

    /// Whether it shows that A has no constant null vector.
    #[cfg_attr(not(feature = "cholesky"), expect(unused_variables))]
    pub(crate) fn rules_out_constants(&self, prepared: &Prepared<T>) -> bool {
        #[cfg(feature = "cholesky")]
        if let Form::Factor(held) = &*self.form {
            return self.is_exact()
                && prepared.nullspace.is_none()
                && held.rules_out_constants(prepared);
        }
        false
    }

    /// Whether it is the library's own, and so has the scale of `A⁻¹`.
    pub(crate) fn is_scaled(&self) -> bool {
        !matches!(*self.form, Form::Absent | Form::Lent)
    }

    /// The form of A that the iterations multiply by.
    pub(crate) fn inner<'a>(&'a self, prepared: &'a Prepared<T>) -> Option<&'a Surveyed<T>> {
        let own = self.renumbered.as_ref().map(|renumbered| &*renumbered.inner);
        own.or(prepared.forms.as_ref().map(|forms| &*forms.inner))
    }

    #[cfg_attr(not(feature = "cholesky"), expect(unused_variables))]
    pub(crate) fn with_operator<U>(
        &self,
        call: &Call<T>,
        prepared: &Prepared<T>,
        work: impl FnOnce(Option<&dyn Operator<T::Real>>) -> Result<U>,
    ) -> Result<U> {
        let double: &(dyn Operator<f64> + Sync) = match &*self.form {
            Form::Absent => return work(None),
            Form::Lent => return work(call.inverse),
            Form::Diagonal(jacobi) => return work(Some(jacobi)),
            Form::Double(inverse) => &**inverse,
            #[cfg(feature = "cholesky")]
            Form::Factor(held) => &*held.get(call, prepared)?,
            Form::Joint(apply) => &Joint(apply, call.ranks, call.a.order() * T::PARTS),
            Form::Multigrid(multigrid, _) => multigrid,
        };
        work(Some(&Promoted::new(double)))
    }

    /// Lends `work` the system as a method sees it.
    pub(crate) fn with_system<U>(
        &self,
        call: &Call<T>,
        prepared: &Prepared<T>,
        work: impl FnOnce(&System<T::Real>) -> Result<U>,
    ) -> Result<U> {
        let mut work = Some(work);
        let mut result = None;
        self.lend_system(call, prepared, &mut |system| {
            result = work.take().map(|work| work(system)).transpose()?;
            Ok(())
        })?;
        Ok(result.expect("the work has run"))
    }

    /// The same with A and `M⁻¹` both in the caller's numbering.
    pub(crate) fn with_system_as_numbered<U>(
        &self,
        call: &Call<T>,
        prepared: &Prepared<T>,
        work: impl FnOnce(&System<T::Real>) -> Result<U>,
    ) -> Result<U> {
        self.with_system(call, prepared, |system| match system.preconditioner.zip(system.order) {
            Some((inverse, order)) => work(
                &System::new(call.team, system.matrix).preconditioned(&Permuted { inverse, order }),
            ),
            None => work(&System { operator: system.matrix, order: None, ..*system }),
        })
    }

    /// The part of that which is compiled once for each number type.
    fn lend_system(
        &self,
        call: &Call<T>,
        prepared: &Prepared<T>,
        work: &mut dyn FnMut(&System<T::Real>) -> Result<()>,
    ) -> Result<()> {
        let (blocks, products);
        let [matrix, operator]: [&dyn Operator<T::Real>; 2] = match &call.a {
            Input::Function(function) => [*function; 2],
            Input::Stored(lent) => {
                let given = &*prepared.stored(call, "a product")?.0.given;
                let forms = [given, self.inner(prepared).unwrap_or(given)];
                blocks = forms.map(|a| (a.rows(call.ranks, *lent), a.product(*lent)));
                products = blocks.each_ref().map(|(rows, a)| DistributedProduct {
                    rows: *rows,
                    block: if self.few_iterations { &a.matrix } else { a },
                });
                products.each_ref().map(|a| a as _)
            }
        };
        let deflated = Deflated { a: operator, order: self.order(), call, prepared };
        let rough = prepared.nullspace.as_ref().is_some_and(Nullspace::has_rough_vectors);
        let operator = if rough { &deflated } else { operator };
        self.with_operator(call, prepared, |inverse| {
            let inverse = inverse.map(|inverse| Deferring(inverse, call.ranks));
            let preconditioner = inverse.as_ref().map(|inverse| inverse as _);
            let team = call.team;
            let reduction = call.ranks;
            let order = self.order();
            let definite = prepared.definite;
            work(&System { team, matrix, operator, order, preconditioner, reduction, definite })
        })
    }
}
