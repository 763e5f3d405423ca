//! The loop around every method: rounds of steps, each ended by a recomputed residual.

use super::estimate::Scope;
use super::track::{Keep, Measured, Track};
use super::{Aids, Aim, Ending, Method, Observer, Outcome, Rule, Settings, Step, System, Work};
use crate::Result;
use crate::error::require;
use crate::kernel::memory::{collect, zeros};
use crate::kernel::{MAX_COLUMNS, PerColumn, Real, vector};

/// A residual only shrinks and is spread over many entries, so a round starts it above 1.
const HEADROOM: f64 = 16.0;

/// Times that a failed round is taken again. The first may show that the guess was too hopeful.
const REPLAYS: usize = 3;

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
    let blocks = [zeros(b.len())?, zeros(b.len())?, zeros(b.len())?, zeros(b.len())?];
    let mut run = Run {
        work: Work {
            size,
            width,
            blocks,
            rz: PerColumn::default(),
            pp: PerColumn::default(),
            enough: PerColumn::default(),
        },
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
    while run.open_round()? {
        let started = run.work.width;
        method.start(system, &mut run.work)?;
        while run.work.width > 0 {
            system.team.checkpoint()?;
            run.step(method, exact, observer.as_deref_mut())?;
        }
        run.work.width = started;
        run.close_round(method)?;
    }
    let (outcomes, notes) = run.tracks.into_iter().map(|track| track.finish(R::EPSILON)).unzip();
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
        let scope = Scope { size: whole, inverse_norm: self.aids.inverse_norm };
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
            let start = Measured { residual: residuals[c], x_norm: x_norms[c] };
            let reference = self.aids.references.map(|references| references[c]);
            (track.scope, track.aim) = (scope, self.aids.aim);
            track.begin(self.settings, R::EPSILON, start, reference);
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
        let goal = HEADROOM * vector::power_of_two(self.settings.gain.powf(-0.25));
        for slot in 0..width {
            let track = &mut self.tracks[self.columns[slot]];
            track.scale = vector::power_of_two(track.residual / goal);
            let [from, to] = [&mut *residual, r].map(|block| &mut block[slot * size..][..size]);
            if let Some(project) = self.aids.project {
                track.leave_room(project(from)?);
            }
            match system.order {
                None => vector::assign(
                    system.team,
                    (size, 1),
                    &PerColumn::all(1.0 / track.scale),
                    from,
                    to,
                ),
                Some(order) => {
                    renumber(order, size, |new, old| to[new] = R::of(from[old].re() / track.scale))
                }
            }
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
            let track = &mut self.tracks[self.columns[slot]];
            leaving[slot] =
                track.record(self.settings, (&progress, slot), measures, method.is_stationary())?
                    || track.is_too_slow((self.work.size, self.aids.expected), self.aids.review)?;
            if self.aids.aim == Aim::Error && !leaving[slot] && progress.lanczos.is_some() {
                track.aim_at_error(self.settings, R::EPSILON);
            }
        }
        // What makes one column give up for a better preconditioner holds for all of them.
        let mut all = self.tracks.iter().find_map(|t| t.pending.filter(|&e| e == Ending::TooSlow));
        if let Some(observer) = observer {
            let mut residuals = PerColumn::default();
            residuals
                .iter_mut()
                .zip(&self.tracks)
                .for_each(|(r, track)| *r = track.last_residual());
            if !observer.observe(
                &self.columns[..width],
                &residuals[..self.tracks.len()],
                &self.current,
            )? {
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
            let found = Measured { residual: residuals[slot], x_norm: x_norms[slot] };
            let (candidate, spare) = (&candidate[part(slot)], &mut spare[part(slot)]);

            // Where rows differ by many decades, the exact solution can have the larger residual.
            let mut truer = false;
            if let Some(weigh) = self.aids.weigh.filter(|_| track.is_spoiled(&found)) {
                spare.copy_from_slice(b);
                system.matrix.subtract(team, x, spare)?;
                truer = weigh(&residual[part(slot)])? < DECISIVE * weigh(spare)?;
            }

            // No iterate is stored on the way, so a better one is found by taking the steps again.
            let mut earlier: Option<(usize, Measured)> = None;
            for _ in 0..if truer || self.aids.keep_last { 0 } else { REPLAYS } {
                let probe = earlier.as_ref().map(|(steps, x)| (*steps, x.residual));
                let Some(steps) = track.regret(&found, probe) else { break };
                spare.copy_from_slice(x);
                let limits = Settings { max_iterations: steps, ..self.settings.without_rule() };
                let aids = Aids { project: self.aids.project, keep_last: true, ..Aids::NONE };
                let again = drive(system, method, (&limits, aids), (b, spare, 1), None)?;
                let x_norm = norms(system, (size, 1), spare)?[0];
                earlier = Some((steps, Measured { residual: again[0].residual_norm, x_norm }));
            }
            let keep = track.conclude(self.settings, found, truer, earlier);
            match keep {
                Keep::Start => {}
                Keep::Earlier => x.copy_from_slice(spare),
                Keep::Last => vector::assign(team, (size, 1), &one, candidate, x),
            }

            // One step of refinement with a complete factor measures the error. It is not taken.
            let ended = keep == Keep::Last && track.ending.is_some() && track.residual > 0.0;
            let factor = system.preconditioner.zip(self.aids.amplification);
            if let Some((inverse, known)) = factor.filter(|_| system.order.is_none() && ended) {
                let (r, unit) = (&mut d[part(slot)], vector::power_of_two(track.residual));
                let sizes = [track.residual, track.b_norm, x_norms[slot]];
                track.amplification = known.find(sizes, || {
                    let factors = PerColumn::all(1.0 / unit);
                    vector::assign(team, (size, 1), &factors, &residual[part(slot)], r);
                    inverse.apply(team, r, spare)?;
                    self.aids.project.map(|project| project(spare)).transpose()?;
                    Ok(norms(system, (size, 1), spare)?[0] * (unit / sizes[0]))
                })?;
            }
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

/// Calls `visit(new, old)` for each real number of a column.
#[inline]
fn renumber(order: &[u32], size: usize, mut visit: impl FnMut(usize, usize)) {
    let parts = size / order.len();
    for (new, &old) in order.iter().enumerate() {
        (0..parts).for_each(|k| visit(new * parts + k, old as usize * parts + k));
    }
}

/// `out ← x + scale · d`, back in the caller's numbering.
fn add_correction<R: Real>(system: &System<R>, x: &[R], scale: f64, d: &[R], out: &mut [R]) {
    if let Some(order) = system.order {
        return renumber(order, x.len(), |new, old| {
            out[old] = R::of(x[old].re() + scale * d[new].re())
        });
    }
    vector::fuse(system.team, (x.len(), 1), [], [x, d], [out], |[], [x, d], [out]| {
        *out = x + scale * d;
        []
    });
}

pub(crate) fn norms<R: Real, V: Real>(
    system: &System<R>,
    shape: vector::Shape,
    block: &[V],
) -> Result<PerColumn> {
    vector::safe_norm(shape.1, |f| {
        Ok(system.sum([vector::squares(system.team, shape, f, block)])?[0])
    })
}

/// `f(x) = −½ xᵀ(b + r)`, in units of `unit` squared.
fn objective<R: Real>(system: &System<R>, unit: f64, x: &[R], b: &[R], r: &[R]) -> Result<f64> {
    let inverse = 1.0 / unit;
    let sums = vector::fuse(system.team, (x.len(), 1), [], [x, b, r], [], |[], [x, b, r], []| {
        [(x * inverse) * ((b + r) * inverse)]
    });
    Ok(system.sum(sums)?[0][0] / -2.0)
}
