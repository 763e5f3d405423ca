//! From the eigenvectors of a real form to those of a Hermitian pencil. The real form has both x and ix for each x.

use super::pencil::Pencil;
use crate::Result;
use crate::dense::tall;
use crate::runtime::memory::zeros;

/// Half as many vectors, which are orthonormal over the complex numbers. The `real` ones are orthonormal, and in the
/// order of their eigenvalues.
pub(crate) fn select_complex(pencil: &Pencil, real: &[f64]) -> Result<Vec<f64>> {
    let Pencil { team, size: n, .. } = *pencil;
    let count = real.len() / n;
    // Each x that is chosen, followed by ix.
    let mut chosen = zeros(real.len())?;
    let mut room = zeros(n)?;
    let mut taken = 0;
    for candidate in real.chunks(n) {
        if taken == count {
            break;
        }
        let (known, new) = chosen.split_at_mut(taken * n);
        let (x, turned) = new[..2 * n].split_at_mut(n);
        x.copy_from_slice(candidate);
        for _ in 0..2 {
            let along = tall::inner(team, n, known, pencil.times_m(x, &mut room)?)?;
            tall::subtract(team, n, x, known, along.as_ref())?;
        }
        // While an x is missing, the squares that are left sum to 2 or more. So one of them exceeds this.
        let square = tall::inner(team, n, x, pencil.times_m(x, &mut room)?)?[(0, 0)];
        if square > 1.0 / count as f64 {
            pencil.rescale(square.sqrt().recip(), x);
            for (x, turned) in x.chunks(2).zip(turned.chunks_mut(2)) {
                turned.copy_from_slice(&[-x[1], x[0]]);
            }
            taken += 2;
        }
    }
    for j in 0..count / 2 {
        chosen.copy_within(2 * j * n..(2 * j + 1) * n, j * n);
    }
    chosen.truncate(count / 2 * n);
    Ok(chosen)
}
