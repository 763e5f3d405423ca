//! The start and the end of a round.
//!
//! Between rounds the four blocks have other uses. The correction's holds the magnitudes `|A||x| + |b|`,
//! the direction's the new x, and the product's its recomputed residual. The residual's is spare.

use super::{ActiveColumn, Run, drive};
use crate::Result;
use crate::dense::vector;
use crate::error::require;
use crate::method::assess::Iterate;
use crate::method::passes::{add_correction, bring_in, norms, objective};
use crate::method::stopping::backward_error::{leave_out_settled, with_vanishing_rows};
use crate::method::stopping::{Assessment, Proposal, StoppingTest};
use crate::method::{Criterion, Hints, IterativeMethod};
use crate::number::{MAX_COLUMNS, PerColumn, Real};
use crate::runtime::memory::collect;

/// A residual only shrinks and is spread over many entries, so a round starts it above 1.
const HEADROOM: f64 = 16.0;

/// Times that a failed round is taken again. The first may show that the guess was too hopeful.
const REPLAYS: usize = 3;

impl<R: Real> Run<'_, R> {
    /// The norm to which a residual is scaled.
    fn headroom(&self) -> f64 {
        HEADROOM * vector::power_of_two(self.rules.criterion.settings.gain.powf(-0.25))
    }

    /// Finds the residual of each start, and gives each column its stopping test.
    pub(super) fn assess_start(&mut self) -> Result<()> {
        let system = self.system;
        let (shape, [magnitudes, _, _, r]) = self.work.active();
        let (size, width) = shape;
        let b_norms = norms(system, shape, self.b)?;
        let x_norms = norms(system, shape, self.x)?;
        for (name, norms) in [("b", b_norms), ("x0", x_norms)] {
            require!(
                norms[..width].iter().all(|v| v.is_finite()),
                "the norm of {name} is not finite"
            );
        }
        vector::assign(system.team, shape, &PerColumn::all(1.0), self.b, r);
        let warm = x_norms[..width].iter().any(|&norm| norm > 0.0);
        let mut r_norms = b_norms;
        if warm {
            system.matrix.residual(system.team, self.x, r, magnitudes)?;
            r_norms = norms(system, shape, r)?;
        }
        for c in 0..width {
            require!(r_norms[c].is_finite(), "the residual of x0 overflows");
            let own = c * size..(c + 1) * size;
            let b = &self.b[own.clone()];
            let x = &self.x[own.clone()];
            let r = &mut r[own.clone()];
            let unit = vector::power_of_two(b_norms[c].max(r_norms[c]));
            let objective = if warm { objective(system, unit, x, b, r)? } else { 0.0 };
            let mut start = Iterate {
                b,
                b_norm: b_norms[c],
                x,
                x_norm: x_norms[c],
                r,
                r_norm: r_norms[c],
                magnitudes: &magnitudes[own],
                a_norm: self.rules.criterion.norm,
            };
            let found = start.assess(system, &self.rules, &self.hints)?;
            let reference = self.hints.references.map(|references| references[c]);
            let mut test =
                StoppingTest::new(self.rules, b_norms[c], reference, found, unit, objective);
            if test.may_be_null_dominated(&found) && start.is_null_dominated(system, &self.rules)? {
                test.note_null_dominated_start();
            }
            test.judge_start(|| self.hints.scaled(start.r, None))?;
            self.columns.push(ActiveColumn {
                test,
                b_norm: b_norms[c],
                scale: 0.0,
                scaled_norm: None,
                magnitudes: Vec::new(),
                direction: Vec::new(),
                failed_correction: Vec::new(),
            });
        }
        self.work.is_clear &= !warm;
        Ok(())
    }

    /// Retires the finished columns, and sets up `Ad = r` for the others.
    pub(super) fn open_round(&mut self) -> Result<()> {
        for slot in (0..self.work.width).rev() {
            if self.columns[self.slots[slot]].test.has_ended() {
                self.park(slot);
            }
        }
        let system = self.system;
        let headroom = self.headroom();
        for slot in 0..self.work.width {
            let column = &mut self.columns[self.slots[slot]];
            let [magnitudes, r, _, residual] = self.work.slot(slot);
            if column.test.leaves_out_settled() {
                leave_out_settled(system, residual, magnitudes, self.rules.backward_tolerance);
            }
            column.scale = vector::power_of_two(column.test.next_residual() / headroom);
            bring_in(system, residual, column.scale, r);
            column.test.open_round();
            if self.rules.is_by_rows() && column.test.has_magnitudes() {
                column.magnitudes = collect(magnitudes.iter().copied())?;
            }
        }
        if !std::mem::take(&mut self.work.is_clear) {
            vector::clear(system.team, self.work.active().1[0]);
        }
        self.in_round = Some(self.work.width);
        Ok(())
    }

    /// Recomputes the residual of each corrected x, and keeps those that are to be kept.
    pub(super) fn close_round(&mut self, method: &mut dyn IterativeMethod<R>) -> Result<()> {
        self.work.width = self.in_round.take().unwrap_or(0);
        let system = self.system;
        let size = self.work.size;
        let cancelled = self.cancelled();
        let one = PerColumn::all(1.0);
        let mut scaled_norms = PerColumn::default();
        let mut corrections = [None; MAX_COLUMNS];
        for slot in 0..self.work.width {
            let c = self.slots[slot];
            let [d, r, candidate, residual] = self.work.slot(slot);
            let column = &self.columns[c];
            let own = c * size..(c + 1) * size;
            scaled_norms[slot] = match column.scaled_norm {
                _ if !column.test.wants_final_scaled_norm() => 0.0,
                Some(checked) => checked,
                None => column.scale * self.hints.scaled(r, system.order)?,
            };
            if !column.test.starts_from_zero() {
                corrections[slot] = Some(column.scale * norms(system, (size, 1), d)?[0]);
            }
            add_correction(system, &self.x[own.clone()], column.scale, d, cancelled, candidate);
            self.hints
                .constrain
                .map(|constrain| constrain(&self.b[own.clone()], candidate))
                .transpose()?;
            vector::assign(system.team, (size, 1), &one, &self.b[own], residual);
        }
        let (shape, [magnitudes, _, candidates, residuals]) = self.work.active();
        system.matrix.residual(system.team, candidates, residuals, magnitudes)?;
        let r_norms = norms(system, shape, residuals)?;
        let x_norms = norms(system, shape, candidates)?;
        for slot in 0..shape.1 {
            let found = self.assess(slot, r_norms[slot], x_norms[slot])?;
            let correction = corrections[slot].unwrap_or(found.x_norm);
            let last =
                Proposal { found, earlier: None, scaled_norm: scaled_norms[slot], correction };
            self.conclude(slot, last, method)?;
        }
        self.rounds += 1;
        Ok(())
    }

    /// Of the new x in a slot, whose residual has been recomputed.
    fn assess(&mut self, slot: usize, r_norm: f64, x_norm: f64) -> Result<Assessment> {
        let system = self.system;
        let size = self.work.size;
        let c = self.slots[slot];
        let ActiveColumn { test, b_norm, .. } = &self.columns[c];
        let b = &self.b[c * size..][..size];
        let [magnitudes, _, x, r] = self.work.slot(slot);
        let a_norm = test.norm_of_a();
        let mut point = Iterate { b, b_norm: *b_norm, x, x_norm, r, r_norm, magnitudes, a_norm };
        let mut found = point.assess(system, &self.rules, &self.hints)?;
        if let Some(parts) = system.matrix.entry_parts()
            && test.may_have_vanishing_rows(&found)
        {
            let relaxed = with_vanishing_rows(system, b, x, point.r, magnitudes, parts)?;
            if relaxed <= self.rules.backward_tolerance {
                (found.backward.value, found.backward.in_range) = (relaxed, relaxed);
            }
        }
        if system.definite && test.may_be_null_dominated(&found) {
            found.null_dominated = point.is_null_dominated(system, &self.rules)?;
        }
        Ok(found)
    }

    /// Keeps the `last` iterate of a slot's round, or an earlier one, or its start.
    fn conclude(
        &mut self,
        slot: usize,
        last: Proposal,
        method: &mut dyn IterativeMethod<R>,
    ) -> Result<()> {
        let system = self.system;
        let size = self.work.size;
        let c = self.slots[slot];
        let own = c * size..(c + 1) * size;
        if self.columns[c].test.may_fail(&last.found) {
            let [_, _, new, _] = self.work.slot(slot);
            let change = new.iter().zip(&self.x[own.clone()]).map(|(new, old)| new.re() - old.re());
            self.columns[c].failed_correction = collect(change)?;
        }
        let candidate = self.replay(slot, &last, method)?.unwrap_or(last);
        let test = &mut self.columns[c].test;
        if test.accept(&candidate) {
            let [_, _, new, _] = self.work.slot(slot);
            vector::assign(system.team, (size, 1), &PerColumn::all(1.0), new, &mut self.x[own]);
            if let Some(kind) = test.wanted_measurement() {
                let size = self.preconditioned_norm(slot, candidate.found.residual)?;
                self.columns[c].test.note_measurement(kind, size);
            }
        }
        self.columns[c].test.close_round();
        Ok(())
    }

    /// Iterates again from the start of the round, if an iterate before the `last` was probably much better.
    /// If it was, it takes the place of the last.
    fn replay(
        &mut self,
        slot: usize,
        last: &Proposal,
        method: &mut dyn IterativeMethod<R>,
    ) -> Result<Option<Proposal>> {
        let system = self.system;
        let size = self.work.size;
        let c = self.slots[slot];
        let (b, start) = (&self.b[c * size..][..size], &self.x[c * size..][..size]);
        let [magnitudes, earlier, new, r] = self.work.slot(slot);
        let mut probe = None;
        for _ in 0..REPLAYS {
            let Some(count) = self.columns[c].test.better_iterate(&last.found, probe) else {
                break;
            };
            let settings = self.rules.criterion.settings.for_iterations(count);
            let criterion =
                Criterion { keep_last: true, estimated: false, ..Criterion::new(settings) };
            let hints = Hints { references: None, work_space: None, ..self.hints };
            earlier.copy_from_slice(start);
            probe =
                Some((count, drive(system, method, criterion, hints, b, earlier)?.residual_norm));
        }
        let better = |&(_, residual): &(usize, f64)| {
            !last.found.is_finite() || residual < last.found.residual
        };
        let Some((count, r_norm)) = probe.filter(better) else { return Ok(None) };

        new.copy_from_slice(earlier);
        r.copy_from_slice(b);
        system.matrix.residual(system.team, new, r, magnitudes)?;
        let x_norm = norms(system, (size, 1), new)?[0];
        let scaled_norm = if last.scaled_norm == 0.0 { 0.0 } else { self.hints.scaled(r, None)? };
        let found = self.assess(slot, r_norm, x_norm)?;
        Ok(Some(Proposal { found, earlier: Some(count), scaled_norm, correction: x_norm }))
    }

    /// `‖M⁻¹r‖` for the recomputed residual in a slot, which has the norm `r_norm`.
    fn preconditioned_norm(&mut self, slot: usize, r_norm: f64) -> Result<f64> {
        let system = self.system;
        let unit = r_norm / self.headroom();
        let Some(inverse) = system.preconditioner else { return Ok(r_norm) };
        let [_, scaled, z, r] = self.work.slot(slot);
        bring_in(system, r, unit, scaled);
        inverse.apply(system.team, scaled, z)?;
        self.hints
            .project
            .filter(|_| system.order.is_none())
            .map(|project| project(z))
            .transpose()?;
        Ok(unit * norms(system, (z.len(), 1), z)?[0])
    }
}
