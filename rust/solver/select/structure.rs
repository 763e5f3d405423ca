//! What kind of equation a sparse matrix seems to come from. This takes longer to find than its profile.

use super::profile::{MIXED, Profile, typical};
use crate::Result;
use crate::graph::{nodes, vertices};
use crate::method::{System, lanczos};
use crate::number::Scalar;
use crate::operator::{Matrix, Owned};
use crate::runtime::Team;
use crate::runtime::memory::zeros;
use crate::sparse::Sparse;

/// Above this share, constants may not be the only functions with little energy.
const MANY_POSITIVE: f64 = 0.24;
/// The radius of the patch whose stiffness is found.
const PATCH_RADIUS: usize = 3;
/// Its most unknowns.
const PATCH_UNKNOWNS: usize = 400;
/// The steps of Lanczos on it.
const PATCH_STEPS: usize = 40;
/// With fewer entries than this, a solve takes about as long as that.
const PATCHED: usize = 300_000;
/// Where only smooth functions have little energy, a patch is at least about this stiff.
const SOFT: f64 = 0.05;

#[derive(Clone, Copy)]
pub(crate) struct Structure {
    pub basis: ElementBasis,
    /// The least eigenvalue of the unknowns around a typical point, scaled to a unit diagonal. It is
    /// far below [`SOFT`] for plates, edge elements and rubber. It is 1 where it was not worth finding.
    stiffness: f64,
}

/// What the unknowns stand for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ElementBasis {
    /// Values at points, for all that is known.
    Scalar,
    /// Several directions at each node.
    Nodes,
    /// Linear functions, and others of higher degree.
    Hierarchical,
}

impl Structure {
    /// What is assumed until it has been found.
    pub fn hoped(profile: &Profile) -> Self {
        let basis = if profile.mixed() > MANY_POSITIVE {
            ElementBasis::Nodes
        } else {
            ElementBasis::Scalar
        };
        Self { basis, stiffness: 1.0 }
    }

    pub fn new<T: Scalar>(team: &Team, a: &Matrix<T>, profile: &Profile) -> Result<Self> {
        let mut basis = ElementBasis::Scalar;
        let mut stiffness = 1.0;
        let mixed = profile.mixed();
        if mixed > MIXED && T::PARTS == 1 {
            let a = a.sparse(team)?;
            if vertices::is_hierarchical(&a) {
                basis = ElementBasis::Hierarchical;
            } else if mixed > MANY_POSITIVE && nodes::seem_present(&a) {
                basis = ElementBasis::Nodes;
            }
            // A plate's basis can look hierarchical. It grows soft much faster as the patch widens.
            let radius = PATCH_RADIUS * if basis == ElementBasis::Hierarchical { 2 } else { 1 };
            if (mixed > MANY_POSITIVE || basis == ElementBasis::Hierarchical)
                && a.entries() > PATCHED
            {
                stiffness = typical(a.rows(), 1.0, |root| local_stiffness(team, &a, root, radius))?;
            }
        }
        Ok(Self { basis, stiffness })
    }

    /// Whether finding it could show that the matrix is soft.
    pub fn may_be_soft<T: Scalar>(a: &Matrix<T>, profile: &Profile) -> bool {
        a.is_sparse() && T::PARTS == 1 && a.entries() > PATCHED && profile.mixed() > MANY_POSITIVE
    }

    /// How much softer than diffusion it is, as a logarithm.
    pub fn softness(&self) -> f64 {
        (SOFT / self.stiffness).ln().max(0.0)
    }

    pub fn features(&self, profile: &Profile) -> [f64; 13] {
        let [once, reach, mixed, deviation, order, contrast, flat] = profile.features();
        let nodes = f64::from(self.basis == ElementBasis::Nodes);
        let softness = self.softness();
        // In the plane, rows that reach beyond the nearest neighbours are a sign of some other equation.
        let beyond = (profile.row / 9.0).ln().max(0.0);
        let wide = f64::from(profile.is_planar()) * (1.0 - nodes) * beyond * reach;
        let signless = (profile.positive - mixed) * reach;
        let mut all = [0.0; 13];
        match self.basis {
            // Most of its rows say nothing of the linear functions, on which the steps depend.
            ElementBasis::Hierarchical => {
                [all[0], all[4], all[11], all[12]] = [once, order, 1.0, softness]
            }
            _ => all[..11].copy_from_slice(&[
                once, reach, mixed, deviation, order, contrast, flat, softness, nodes, wide,
                signless,
            ]),
        }
        all
    }
}

fn local_stiffness<T: Scalar>(
    team: &Team,
    a: &Sparse<T>,
    root: usize,
    radius: usize,
) -> Result<f64> {
    // One more than the place of each unknown in the patch.
    let mut patch = vec![root];
    let mut place = zeros::<u16>(a.rows())?;
    let mut done = 0;
    place[root] = 1;
    for _ in 0..radius {
        for at in std::mem::replace(&mut done, patch.len())..patch.len() {
            for &j in a.pattern(patch[at]).iter().take(PATCH_UNKNOWNS) {
                if patch.len() < PATCH_UNKNOWNS && place[j as usize] == 0 {
                    patch.push(j as usize);
                    place[j as usize] = patch.len() as u16;
                }
            }
        }
    }
    let diagonal =
        |&i: &usize| a.row(i).find(|entry| entry.0 == i).map_or(0.0, |entry| entry.1.re());
    let m = patch.len();
    let roots = Vec::from_iter(patch.iter().map(diagonal).map(f64::sqrt));
    if !roots.iter().all(|&root| root > 0.0) {
        return Ok(1.0);
    }
    let local = Sparse::of_rows(team, (m, m), 16 * m, |k, out| {
        for (j, value) in a.row(patch[k]) {
            if let Some(l) = usize::from(place[j]).checked_sub(1) {
                out.push(l, value.re() / (roots[k] * roots[l]));
            }
        }
    })?;
    let local = Owned::Sparse(local);
    // The patch is too small to need threads, and a fault in it is for the steps to name.
    let alone = Team::new(1);
    let local = local.matrix();
    let found = lanczos::run(&System::<f64>::new(&alone, &local), PATCH_STEPS, 0.0, 0.0, 0);
    Ok(found.ok().and_then(|found| found.0.extremes(4)).map_or(1.0, |ends| ends.0.max(1e-8)))
}
