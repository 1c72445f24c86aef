//! What can go wrong with a code.

use super::{Method, Shape, ShardSet};
use crate::error;

/// Why a code could not be built, loaded or used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The shape is impossible, or wider than [`MAX_SHARDS`](super::MAX_SHARDS).
    #[error(
        "no code has the shape {shape}: {reason}. Nearest that work: {}",
        list(nearest)
    )]
    #[non_exhaustive]
    NoCode {
        /// The shape that was asked for.
        shape: Shape,
        /// The cause, and what to change.
        reason: String,
        /// The closest shapes that have a code: at least one.
        nearest: Vec<Shape>,
    },

    /// A method that was asked for by name does not reach the promised distance.
    #[error(
        "the {method} method does not reach distance {promised} for {shape}: {reason}; \
         name no method to get the best that any gives"
    )]
    #[non_exhaustive]
    FallsShort {
        /// The shape that was asked for.
        shape: Shape,
        /// The method that was asked for.
        method: Method,
        /// The [promised distance](Shape::promised_distance) of the shape.
        promised: usize,
        /// What stopped the method.
        reason: String,
    },

    /// A name is not that of a [`Method`].
    #[error("no method is called {name:?}; choose random, greedy or algebraic")]
    #[non_exhaustive]
    UnknownMethod {
        /// The name that was given.
        name: String,
    },

    /// The shape has codes, but the bounded search found none.
    #[error("no method gave a code of the shape {shape}; try another seed")]
    #[non_exhaustive]
    NotFound {
        /// The shape that was asked for.
        shape: Shape,
    },

    /// A code file is malformed, or claims something that its generator does not give.
    #[error("the code's field `{field}` is wrong: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The field of the [`CodeFile`](super::CodeFile) at fault.
        field: &'static str,
        /// What is wrong with it.
        reason: String,
    },

    /// Bytes that are no code file.
    #[error("{reason}")]
    #[non_exhaustive]
    Malformed {
        /// The field at which reading stopped, and why.
        reason: String,
    },

    /// A claim of a code file can be neither proved nor refuted in bounded time.
    #[error(
        "the code's field `{field}` cannot be verified: there are too many ways to lose \
         {losses} of {shards} shards to try them all; claim less, or use a narrower code"
    )]
    #[non_exhaustive]
    Unverifiable {
        /// The field of the [`CodeFile`](super::CodeFile) that makes the claim.
        field: &'static str,
        /// How many losses it claims to survive.
        losses: usize,
        /// Among how many shards.
        shards: usize,
    },

    /// No code with one more shard was found that contains this one and keeps its distance.
    #[error("the code {shape} cannot be enlarged: {reason}")]
    #[non_exhaustive]
    CannotEnlarge {
        /// The shape of the code as it is.
        shape: Shape,
        /// The cause, and what to do instead.
        reason: String,
    },

    /// Taking this shard away leaves no code.
    #[error("shard {shard} cannot be punctured: {reason}")]
    #[non_exhaustive]
    CannotPuncture {
        /// The position that was asked for.
        shard: usize,
        /// The cause, and what to do instead.
        reason: String,
    },

    /// The odds of a shape cannot be measured as asked.
    #[error("the odds of {shape} cannot be measured: {reason}")]
    #[non_exhaustive]
    NoOdds {
        /// The shape that was asked for.
        shape: Shape,
        /// The cause, and what to change.
        reason: String,
    },

    /// The shards that are present do not determine all those that are wanted.
    #[error("shards {wanted} cannot be decoded from shards {present}; more must be present")]
    #[non_exhaustive]
    Undecodable {
        /// The shards that were asked for.
        wanted: ShardSet,
        /// The shards that were offered.
        present: ShardSet,
    },
}

fn list(shapes: &[Shape]) -> String {
    let names: Vec<String> = shapes.iter().map(Shape::to_string).collect();
    names.join(", ")
}

impl Error {
    /// Whether the shape itself is at fault, so that no seed or method could help.
    pub fn is_no_code(&self) -> bool {
        matches!(self, Self::NoCode { .. })
    }

    pub(super) fn invalid(field: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid {
            field,
            reason: reason.into(),
        }
    }
}

impl From<Error> for error::Error {
    fn from(cause: Error) -> Self {
        let kind = match cause.is_no_code() {
            true => error::ErrorKind::Usage,
            false => error::ErrorKind::Refused,
        };
        Self::new(kind, cause.to_string())
    }
}
