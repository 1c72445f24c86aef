//! Arithmetic in GF(2^8): on single elements, on matrices, and on whole buffers.
//!
//! Buffers are worked on by a *kernel*, chosen once for the process from what the processor
//! offers. Every kernel gives the same bytes.

pub(crate) mod field;
mod kernel;
mod matrix;
mod span;
mod transform;

pub use kernel::kernel_name;
pub(crate) use matrix::Matrix;
pub(crate) use span::Span;
pub(crate) use transform::Transform;
