//! Field arithmetic.
