//! Threads, memory and arithmetic.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pyo3::prelude::*;

use crate::runtime::{Isa, machine, trace};

/// Set through threadpoolctl. Zero means none.
static LIMIT: AtomicUsize = AtomicUsize::new(0);

pub fn isa() -> Isa {
    static CHOSEN: OnceLock<Isa> = OnceLock::new();
    *CHOSEN.get_or_init(|| {
        let wanted = std::env::var("KANTOROVICH_SIMD").unwrap_or_default();
        Isa::available().find(|isa| isa.name() == wanted).unwrap_or_else(Isa::best)
    })
}

#[pyfunction]
pub fn simd() -> &'static str {
    isa().name()
}

#[pyfunction]
pub fn cores() -> usize {
    machine::cores()
}

#[pyfunction]
pub fn default_threads() -> usize {
    Some(LIMIT.load(Relaxed)).filter(|&limit| limit > 0).unwrap_or_else(machine::cores)
}

#[pyfunction]
pub fn limit_threads(limit: Option<usize>) {
    LIMIT.store(limit.unwrap_or(0), Relaxed);
}

#[pyfunction]
pub fn start_trace() {
    trace::start();
}

/// For each task: its seconds, whether memory limits it, and the earlier ones that it waits for.
#[pyfunction]
pub fn finish_trace() -> Vec<(f64, bool, Vec<usize>)> {
    let spans = trace::finish().into_iter();
    spans.map(|span| (span.seconds, span.load == trace::Load::Memory, span.after)).collect()
}

#[pyfunction]
pub fn available_memory() -> f64 {
    machine::available_memory()
}

#[pyfunction]
pub fn describe_bytes(size: f64) -> String {
    machine::describe_bytes(size)
}

#[pyfunction]
#[pyo3(signature = (size, what, advice = ""))]
pub fn require_memory(size: f64, what: &str, advice: &str) -> PyResult<()> {
    Ok(machine::require_memory(size, what, advice)?)
}

#[pyfunction]
pub fn is_ieee() -> bool {
    machine::is_ieee()
}

#[pyfunction]
pub fn in_default_arithmetic(work: Bound<PyAny>) -> PyResult<Py<PyAny>> {
    machine::in_default_arithmetic(|| work.call0().map(Bound::unbind))
}
