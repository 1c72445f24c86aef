//! The span of a growing set of vectors, which remembers how it was put together.

use super::field;

/// Each vector comes with a label below a fixed limit, and results are indexed by label.
pub(crate) struct Span {
    labels: usize,
    /// Each is 1 at its own pivot and 0 at the pivots of those before it.
    basis: Vec<Reduced>,
}

struct Reduced {
    pivot: usize,
    vector: Vec<u8>,
    /// `vector` as a combination of the inserted vectors.
    recipe: Vec<u8>,
}

impl Span {
    pub(crate) fn new(labels: usize) -> Self {
        Self {
            labels,
            basis: Vec::new(),
        }
    }

    /// Adds `vector` unless it is in the span already, and says whether it did.
    pub(crate) fn insert(&mut self, label: usize, vector: &[u8]) -> bool {
        let (mut vector, mut recipe) = self.reduce(vector);
        let Some(pivot) = vector.iter().position(|&entry| entry != 0) else {
            return false;
        };
        recipe[label] ^= 1;
        let factor = field::inverse(vector[pivot]);
        field::scale(&mut vector, factor);
        field::scale(&mut recipe, factor);
        self.basis.push(Reduced {
            pivot,
            vector,
            recipe,
        });
        true
    }

    /// The coefficients that give `vector`, if it is in the span. Those of vectors that
    /// `insert` turned down are zero, so earlier vectors are preferred.
    pub(crate) fn express(&self, vector: &[u8]) -> Option<Vec<u8>> {
        let (rest, recipe) = self.reduce(vector);
        rest.iter().all(|&entry| entry == 0).then_some(recipe)
    }

    /// What is left of `vector` outside the span, and the combination that was taken off it.
    fn reduce(&self, vector: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let mut rest = vector.to_vec();
        let mut recipe = vec![0; self.labels];
        for member in &self.basis {
            let factor = rest[member.pivot];
            field::add_multiple(&mut rest, factor, &member.vector);
            field::add_multiple(&mut recipe, factor, &member.recipe);
        }
        (rest, recipe)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vector_is_expressed_by_the_earliest_independent_ones() {
        let mut span = Span::new(4);
        assert!(span.insert(3, &[2, 2, 0]));
        assert!(!span.insert(0, &[4, 4, 0]));
        assert!(span.insert(1, &[0, 1, 1]));
        assert_eq!(span.express(&[4, 3, 7]), Some(vec![0, 7, 0, 2]));
        assert_eq!(span.express(&[0, 0, 1]), None);
    }
}
