//! The one error type of the crate.

/// Why a call could not be carried out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument is malformed: a wrong length, a corrupt index, a NaN.
    #[error("{0}")]
    Invalid(String),
    /// A factorisation met a pivot that a positive definite matrix cannot have.
    #[error("{0}")]
    NotPositiveDefinite(String),
    /// The system refused this many bytes.
    #[error("could not allocate {:.3} GB", *.0 as f64 / 1e9)]
    OutOfMemory(usize),
    /// A function of the caller's failed, or asked for the work to end.
    #[error(transparent)]
    Callback(Box<dyn std::error::Error + Send + Sync>),
}

/// A value, or the reason that there is none.
pub type Result<T> = std::result::Result<T, Error>;

/// Returns [`Error::Invalid`] with a formatted message unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::Error::Invalid(format!($($message)+)));
        }
    };
}
pub(crate) use require;
