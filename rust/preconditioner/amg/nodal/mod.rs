//! Smoothed aggregation, after Vaněk, Mandel and Brezina, for systems such as elasticity. It works
//! in blocks from the first level to the last.

mod aggregation;
mod cycle;
#[cfg(feature = "python")]
mod part;
mod setup;
mod transfer;

use std::sync::Arc;

#[cfg(feature = "python")]
pub(super) use part::part;
use setup::{Finest, Hierarchy};

use super::border::Border;
use super::{Amg, AmgOptions, Transfers};
use crate::Result;
use crate::graph::directions::Directions;
use crate::kernel::block::for_order;
use crate::kernel::{Real, Sparse, Team};
use crate::preconditioner::blocked::{Blocked, order_for};

pub(super) fn build(
    team: &Team,
    a: &Sparse<f64>,
    directions: &Directions,
    options: AmgOptions,
) -> Result<Amg> {
    for_order!(order_for(Some(directions)), in_blocks(team, a, directions, options))
}

fn in_blocks<const B: usize, const W: usize>(
    team: &Team,
    a: &Sparse<f64>,
    directions: &Directions,
    options: AmgOptions,
) -> Result<Amg> {
    let finest = Finest::<B>::new(team, (a, directions), options, &Border::default(), None)?;
    match closed::<f32, B, W>(team, &finest)? {
        amg if amg.single_precision => return Ok(amg),
        amg => drop(amg),
    }
    closed::<f64, B, W>(team, &finest)
}

fn closed<H: Real, const B: usize, const W: usize>(team: &Team, finest: &Finest<B>) -> Result<Amg> {
    let Hierarchy { basis, cycle, mut sizes, fits_single, kept: interpolations, .. } =
        finest.hierarchy::<H, W>(team)?;
    sizes[0] = (finest.a.rows(), finest.a.entries());
    let transfers = Transfers { aggregated: true, candidate: None, interpolations };
    Ok(Amg {
        cycle: Box::new(Blocked::new(basis, cycle)),
        transfers: finest.options.keep.then(|| Arc::new(transfers)),
        levels: sizes,
        single_precision: size_of::<H>() == 4 && fits_single,
    })
}
