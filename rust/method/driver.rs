//! The loop around every method: rounds of steps, each ended by a recomputed residual.

use super::accuracy::Pursuit;
use super::direct::Direct;
use super::estimate::{Measure, Scope};
use super::passes::{add_correction, bring_in, norms, objective, renumber};
use super::track::{Keep, Measured, Track};
use super::{Aids, Ending, Method, Observer, Outcome, Rule, Settings, Step, System, Work};
use crate::Result;
use crate::error::require;
use crate::kernel::memory::{Spares, collect, zeros};
use crate::kernel::{MAX_COLUMNS, PerColumn, Real, vector};

/// A residual only shrinks and is spread over many entries, so a round starts it above 1.
const HEADROOM: f64 = 16.0;

/// Times that a failed round is taken again. The first may show that the guess was too hopeful.
const REPLAYS: usize = 3;

/// The recomputed residual is measured if more than this share of it is rounding.
const NOISY: f64 = 0.4;

/// An x whose weighed residual is less than this share of another's is the better of the two,
/// whatever their plain residuals.
pub(crate) const DECISIVE: f64 = 1e-2;

/// Solves for the `width` columns of the block `b`, starting from `x` and leaving the answer there.
pub fn solve<R: Real>(
    system: &System<R>,
    method: &mut dyn Method<R>,
    settings: &Settings,
    vectors: (&[R], &mut [R], usize),
    observer: Option<&mut dyn Observer<R>>,
) -> Result<Vec<Outcome>> {
    drive(system, method, (settings, Aids::NONE), vectors, observer)
}

/// [`solve`] with [`Aids`].
pub(crate) fn drive<R: Real>(
    system: &System<R>,
    method: &mut dyn Method<R>,
    (settings, aids): (&Settings, Aids<R>),
    (b, x, width): (&[R], &mut [R], usize),
    mut observer: Option<&mut (dyn Observer<R> + '_)>,
) -> Result<Vec<Outcome>> {
    let size = system.matrix.size();
    require!(
        (1..=MAX_COLUMNS).contains(&width) && b.len() == size * width && x.len() == b.len(),
        "b and x must each hold {width} columns of {size} numbers, and at most {MAX_COLUMNS} columns"
    );
    let sizes =
        [Some(system.operator), system.preconditioner].map(|a| a.map_or(size, |a| a.size()));
    require!(sizes == [size; 2], "the operator and the preconditioner must have the size of A");
    if let Some(order) = system.order {
        let fits = !order.is_empty() && [order.len(), 2 * order.len()].contains(&size);
        require!(
            fits && order.iter().all(|&i| (i as usize) < order.len()),
            "the order does not fit A"
        );
    }

    let exact = settings.rule == Rule::Step || !settings.symmetric;
    let watched = exact || observer.as_ref().is_some_and(|observer| observer.wants_x());
    let blocks = match aids.spare.and_then(Spares::take).filter(|old| old[0].len() == b.len()) {
        Some(mut old) => {
            vector::clear(system.team, &mut old[0]);
            old
        }
        None => [zeros(b.len())?, zeros(b.len())?, zeros(b.len())?, zeros(b.len())?],
    };
    let [rz, pp, enough] = Default::default();
    let mut run = Run {
        work: Work { size, width, blocks, rz, pp, enough },
        current: if watched { collect(x.iter().copied())? } else { Vec::new() },
        tracks: (0..width).map(|_| Track::default()).collect(),
        columns: std::array::from_fn(|slot| slot),
        system,
        settings,
        aids,
        b,
        x,
    };
    run.begin()?;
    let mut direct =
        aids.is_direct(settings).then_some(Direct { watched: observer.is_some() || exact });
    while run.open_round()? {
        let (started, mut first) = (run.work.width, direct.take());
        let method = first.as_mut().map_or(&mut *method, |direct| direct as _);
        method.start(system, &mut run.work)?;
        while run.work.width > 0 {
            system.team.checkpoint()?;
            run.step(method, exact, observer.as_deref_mut())?;
        }
        run.work.width = started;
        run.close_round(method)?;
    }
    aids.spare.into_iter().zip([run.work.blocks]).for_each(|(spare, own)| spare.give_back(own));
    let (outcomes, notes) = run.tracks.into_iter().map(|track| track.finish()).unzip();
    aids.notes.map(|list| list.replace(notes));
    Ok(outcomes)
}

struct Run<'a, R> {
    system: &'a System<'a, R>,
    settings: &'a Settings,
    aids: Aids<'a, R>,
    b: &'a [R],
    x: &'a mut [R],
    /// `x` plus the correction, if anything needs it at each step.
    current: Vec<R>,
    work: Work<R>,
    tracks: Vec<Track>,
    /// The column in each slot of the work blocks. Active columns are kept at the front.
    columns: [usize; MAX_COLUMNS],
}

impl<R: Real> Run<'_, R> {
    fn begin(&mut self) -> Result<()> {
        let (size, width) = (self.work.size, self.work.width);
        let b_norms = norms(self.system, (size, width), self.b)?;
        let x_norms = norms(self.system, (size, width), self.x)?;
        for (name, norms) in [("b", b_norms), ("x0", x_norms)] {
            require!(
                norms[..width].iter().all(|v| v.is_finite()),
                "the norm of {name} is not finite"
            );
        }
        let (team, r) = (self.system.team, &mut self.work.blocks[3]);
        vector::assign(team, (size, width), &PerColumn::all(1.0), self.b, r);
        let moved = x_norms[..width].iter().any(|&norm| norm > 0.0);
        let whole = self.system.sum([PerColumn::all(size as f64)])?[0][0];
        let Aids { inverse_norm, accuracy, aim, .. } = self.aids;
        let scope = Scope { size: whole, inverse_norm };
        let mut residuals = b_norms;
        if moved {
            self.system.matrix.subtract(team, self.x, r)?;
            residuals = norms(self.system, (size, width), r)?;
        }
        for (c, track) in self.tracks.iter_mut().enumerate() {
            require!(residuals[c].is_finite(), "the residual of x0 overflows");
            track.b_norm = b_norms[c];
            track.unit = vector::power_of_two(b_norms[c].max(residuals[c]));
            if moved {
                let [x, b, r] = [&*self.x, self.b, r].map(|block| &block[c * size..][..size]);
                track.objective = objective(self.system, track.unit, x, b, r)?;
            }
            let start = Measured { residual: residuals[c], x_norm: x_norms[c], floor: false };
            let reference = self.aids.references.map(|references| references[c]);
            (track.scope, track.aim, track.epsilon) = (scope, aim, R::EPSILON);
            track.begin(self.settings, start, reference);
            let Some(accuracy) = accuracy else { continue };
            track.pursuit = Some(Pursuit::new(&accuracy, c, aim));
            if track.ending == Some(Ending::Converged) {
                track.scaled = self.aids.weighed(&r[c * size..][..size], None)?;
                track.pursue(self.settings, None, || Ok(0.0))?;
            }
            if self.aids.is_direct(self.settings) {
                track.expect_one_step();
            }
        }
        Ok(())
    }

    /// Retires the finished columns, and scales the residuals of the others. False if none is left.
    fn open_round(&mut self) -> Result<bool> {
        let used = self.tracks.iter().any(|track| track.scale > 0.0);
        for slot in (0..self.work.width).rev() {
            if self.tracks[self.columns[slot]].ending.is_some() {
                self.park(slot);
            }
        }
        let (system, ((size, width), [d, r, _, residual])) = (self.system, self.work.active());
        let goal = headroom(self.settings);
        for slot in 0..width {
            let track = &mut self.tracks[self.columns[slot]];
            track.scale = vector::power_of_two(track.residual / goal);
            let [from, to] = [&mut *residual, r].map(|block| &mut block[slot * size..][..size]);
            if let Some(project) = self.aids.project {
                track.leave_room(project(from)?);
            }
            bring_in(system, from, track.scale, to);
        }
        if used {
            vector::clear(system.team, d);
        }
        Ok(width > 0)
    }

    fn step(
        &mut self,
        method: &mut dyn Method<R>,
        exact: bool,
        observer: Option<&mut (dyn Observer<R> + '_)>,
    ) -> Result<()> {
        for slot in (0..self.work.width).filter(|_| self.aids.alone) {
            self.work.enough[slot] = self.tracks[self.columns[slot]].enough();
        }
        let progress = match method.step(self.system, &mut self.work)? {
            Step::Taken(progress) => progress,
            Step::Failed(slot, ending) => return self.fail(slot, ending),
        };
        let (width, mut leaving) = (self.work.width, [false; MAX_COLUMNS]);
        for slot in 0..width {
            let measures =
                if self.current.is_empty() && !exact { None } else { self.watch(slot, exact)? };
            let (c, settings) = (self.columns[slot], self.settings);
            let stationary = method.is_stationary();
            let mut leaves =
                self.tracks[c].record(settings, (&progress, slot), measures, stationary)?;
            if !progress.last {
                let accurate = self.tracks[c].wants_look(leaves) && self.look(slot)?;
                leaves = leaves && (accurate || self.tracks[c].detain(settings));
            }
            if !leaves && self.tracks[c].iterations() >= self.aids.hopeless {
                (self.tracks[c].pending, leaves) = (Some(Ending::Stagnated), true);
            }
            leaving[slot] =
                leaves || self.tracks[c].is_too_slow(self.aids.expected, self.aids.review)?;
        }
        // What makes one column give up for a better preconditioner holds for all of them.
        let mut all = self.tracks.iter().find_map(|t| t.pending.filter(|&e| e == Ending::TooSlow));
        if let Some(observer) = observer {
            let last = |c: usize| self.tracks.get(c).map_or(0.0, Track::last_residual);
            let residuals = &std::array::from_fn::<_, MAX_COLUMNS, _>(last)[..self.tracks.len()];
            if !observer.observe(&self.columns[..width], residuals, &self.current)? {
                all = Some(Ending::Stopped);
            }
        }
        if let Some(ending) = all {
            self.tracks.iter_mut().for_each(|track| track.pending = track.pending.or(Some(ending)));
            self.work.width = 0;
        }
        (0..self.work.width).rev().filter(|&slot| leaving[slot]).for_each(|slot| self.park(slot));
        Ok(())
    }

    /// Whether the error of one slot's iterate is small enough for its round to end.
    fn look(&mut self, slot: usize) -> Result<bool> {
        let (system, size, c) = (self.system, self.work.size, self.columns[slot]);
        let [d, r, _, spare] = self.work.blocks.each_mut().map(|b| &mut b[slot * size..][..size]);
        let track = &mut self.tracks[c];
        add_correction(system, &self.x[c * size..][..size], track.scale, d, spare);
        let x_norm = norms(system, (size, 1), spare)?[0];
        let scaled = track.scale * self.aids.weighed(r, system.order)?;
        Ok(track.look(self.settings, x_norm, scaled))
    }

    fn fail(&mut self, slot: usize, ending: Ending) -> Result<()> {
        let (size, track) = (self.work.size, &mut self.tracks[self.columns[slot]]);
        track.pending = Some(ending);
        if ending == Ending::IndefiniteMatrix {
            let p = &self.work.blocks[2][slot * size..][..size];
            track.direction = collect(p.iter().map(|p| p.re()))?;
            if let Some(order) = self.system.order {
                renumber(order, size, |new, old| track.direction[old] = p[new].re());
            }
        }
        self.park(slot);
        Ok(())
    }

    /// Forms the iterate of one slot. If `exact`, returns its norm and its objective.
    fn watch(&mut self, slot: usize, exact: bool) -> Result<Option<(f64, f64)>> {
        let (system, size, c) = (self.system, self.work.size, self.columns[slot]);
        let (track, own) = (&self.tracks[c], c * size..(c + 1) * size);
        let [d, r, _, spare] = self.work.blocks.each_mut().map(|b| &mut b[slot * size..][..size]);
        let current = &mut self.current[own.clone()];
        add_correction(system, &self.x[own.clone()], track.scale, d, current);
        if !exact {
            return Ok(None);
        }
        let mut value = track.objective;
        if !self.settings.symmetric {
            let residual = r.iter().map(|r| R::of(r.re() * track.scale));
            match system.order {
                None => spare.iter_mut().zip(residual).for_each(|(to, r)| *to = r),
                Some(order) => {
                    renumber(order, size, |new, old| spare[old] = R::of(r[new].re() * track.scale))
                }
            }
            value = objective(system, track.unit, current, &self.b[own], spare)?;
        }
        Ok(Some((norms(system, (size, 1), current)?[0], value)))
    }

    /// Recomputes the residual of each corrected x, and keeps those that are to be kept.
    fn close_round(&mut self, method: &mut dyn Method<R>) -> Result<()> {
        let (system, (shape, [d, spare, candidate, residual])) = (self.system, self.work.active());
        let (team, (size, width), one) = (system.team, shape, PerColumn::all(1.0));
        let part = |k: usize| k * size..(k + 1) * size;
        for (slot, &c) in self.columns[..width].iter().enumerate() {
            let (scale, candidate) = (self.tracks[c].scale, &mut candidate[part(slot)]);
            add_correction(system, &self.x[part(c)], scale, &d[part(slot)], candidate);
            self.aids.project.map(|project| project(candidate)).transpose()?;
            vector::assign(team, (size, 1), &one, &self.b[part(c)], &mut residual[part(slot)]);
        }
        system.matrix.subtract(team, candidate, residual)?;
        let (residuals, x_norms) =
            (norms(system, shape, residual)?, norms(system, shape, candidate)?);
        for (slot, &c) in self.columns[..width].iter().enumerate() {
            let (track, b, x) = (&mut self.tracks[c], &self.b[part(c)], &mut self.x[part(c)]);
            let [d, spare, candidate, residual] =
                [&mut *d, spare, candidate, residual].map(|block| &mut block[part(slot)]);
            let (aids, mut scaled) = (&self.aids, 0.0);
            if aids.estimated
                && track.is_conjugate()
                && !aids.accuracy.is_some_and(|rule| rule.exact)
            {
                scaled = track.scale * aids.weighed(spare, system.order)?;
            }
            let mut found =
                Measured { residual: residuals[slot], x_norm: x_norms[slot], floor: false };
            let at_floor = aids.accuracy.and_then(|accuracy| accuracy.at_floor);
            let open = track.falls_short(&found) && !track.will_refine(self.settings, &found);
            if let Some(at_floor) = at_floor.filter(|_| open) {
                found.floor = at_floor(b, candidate, found.residual)?;
            }

            // Where rows differ by many decades, the exact solution can have the larger residual.
            let mut truer = false;
            if aids.weigh.is_some() && !found.floor && track.is_spoiled(&found) {
                spare.copy_from_slice(b);
                system.matrix.subtract(team, x, spare)?;
                truer = aids.weighed(residual, None)? < DECISIVE * aids.weighed(spare, None)?;
            }

            // No iterate is stored on the way, so a better one is found by taking the steps again.
            let mut earlier: Option<(usize, Measured)> = None;
            for _ in 0..if truer || self.aids.keep_last { 0 } else { REPLAYS } {
                let probe = earlier.as_ref().map(|(steps, x)| (*steps, x.residual));
                let Some(steps) = track.regret(&found, probe) else { break };
                spare.copy_from_slice(x);
                let limits = Settings { max_iterations: steps, ..self.settings.without_rule() };
                let bare =
                    Aids { project: aids.project, keep_last: true, estimated: false, ..Aids::NONE };
                let again = drive(system, method, (&limits, bare), (b, spare, 1), None)?;
                let x_norm = norms(system, (size, 1), spare)?[0];
                let residual = again[0].residual_norm;
                earlier = Some((steps, Measured { residual, x_norm, floor: false }));
            }
            let cut = track.pending;
            let keep = track.conclude(self.settings, found, truer, earlier);
            if track.ending.is_some_and(Ending::is_failure) && aids.notes.is_some() {
                track.drift = collect(candidate.iter().zip(&*x).map(|(new, x)| new.re() - x.re()))?;
            }
            match keep {
                Keep::Start => continue,
                Keep::Earlier => x.copy_from_slice(spare),
                Keep::Last => {
                    vector::assign(team, (size, 1), &one, candidate, x);
                    track.scaled = scaled;
                    if aids.estimated && track.ending.is_some() && track.residual > 0.0 {
                        let vectors = (&*residual, [d, spare]);
                        track.measure = measure(system, (self.settings, aids), track, vectors)?;
                    }
                }
            }
            track.pursue(self.settings, cut, || aids.weighed(residual, None))?;
        }
        Ok(())
    }

    /// Moves a slot behind the active ones.
    fn park(&mut self, slot: usize) {
        self.work.width -= 1;
        let (size, last) = (self.work.size, self.work.width);
        if slot == last {
            return;
        }
        self.columns.swap(slot, last);
        self.work.rz.swap(slot, last);
        self.work.pp.swap(slot, last);
        for block in &mut self.work.blocks {
            let (front, back) = block.split_at_mut(last * size);
            let pair = [&mut front[slot * size..][..size], &mut back[..size]];
            self.system.team.pass((size, 1), vector::GRAIN, pair, |_, _, [a, b]| {
                a.swap_with_slice(b);
                []
            });
        }
    }
}

/// Applies `M⁻¹` to the recomputed residual `r` of a round with the correction `d`, where that tells
/// more than the run has. The step is not taken.
fn measure<R: Real>(
    system: &System<R>,
    (settings, aids): (&Settings, &Aids<R>),
    track: &Track,
    (r, [d, z]): (&[R], [&mut [R]; 2]),
) -> Result<Measure> {
    let (shape, share) = ((r.len(), 1), track.rounding_share());
    if aids.amplification.is_none() && share <= NOISY {
        return Ok(Measure::None);
    }
    let moved = match aids.amplification {
        None if aids.stored => track.scale * norms(system, shape, d)?[0] / track.x_norm,
        _ => 1.0,
    };
    let mut gain = || {
        let Some(inverse) = system.preconditioner else { return Ok(1.0) };
        let unit = track.residual / headroom(settings);
        bring_in(system, r, unit, d);
        inverse.apply(system.team, d, z)?;
        aids.project.filter(|_| system.order.is_none()).map(|project| project(z)).transpose()?;
        Ok(norms(system, shape, z)?[0] / headroom(settings))
    };
    Ok(match aids.amplification {
        Some(known) => {
            let sizes = [track.residual, track.b_norm, track.x_norm];
            let trusted = track.relative_tolerance(settings, track.x_norm) / 10.0;
            let gain = known.find(sizes, trusted, gain)?;
            gain.map_or(Measure::None, |gain| Measure::Error(gain * track.residual))
        }
        // Rounding x itself does no harm, so with an exact residual only the correction's counts.
        None => Measure::Rounding(gain()? * track.residual * share * moved.min(1.0)),
    })
}

/// The norm to which a residual is scaled.
fn headroom(settings: &Settings) -> f64 {
    HEADROOM * vector::power_of_two(settings.gain.powf(-0.25))
}
