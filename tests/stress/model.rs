//! What a file may hold, given what was done to it and what `fsync` acknowledged.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Contents {
    pub bytes: Arc<Vec<u8>>,
    /// The value of its one extended attribute, or empty.
    pub attribute: Arc<Vec<u8>>,
}

/// `None` where the name does not exist.
pub type State = Option<Contents>;

/// The states of one name, from the last that was acknowledged to the newest. Never empty.
pub struct History(Vec<State>);

impl Default for History {
    fn default() -> Self {
        Self(vec![None])
    }
}

impl History {
    pub fn newest(&self) -> &State {
        self.0.last().unwrap()
    }

    /// Comes before the call, since a kill can end a call that has taken effect.
    pub fn intend(&mut self, state: State) {
        self.0.push(state);
    }

    /// The call was refused, and must have had no effect.
    pub fn retract(&mut self) {
        self.0.pop();
    }

    pub fn acknowledge(&mut self) {
        self.0.drain(..self.0.len() - 1);
    }

    pub fn require_newest(&self, found: &State) -> Result<()> {
        require_blend(std::slice::from_ref(self.newest()), found)
    }

    pub fn require_possible(&self, found: &State) -> Result<()> {
        require_blend(&self.0, found)
    }
}

/// The kernel sends a write's pages in any order, and a commit can fall between them. So each byte
/// may be from any of the states, and is zero where one of them ended before it.
fn require_blend(states: &[State], found: &State) -> Result<()> {
    if states.contains(found) {
        return Ok(());
    }
    let Some(found) = found else {
        bail!("the file is gone");
    };
    let files: Vec<&Contents> = states.iter().flatten().collect();
    ensure!(!files.is_empty(), "the file should not exist");
    let lengths: Vec<usize> = files.iter().map(|it| it.bytes.len()).collect();
    let (shortest, longest) = (
        *lengths.iter().min().unwrap(),
        *lengths.iter().max().unwrap(),
    );
    let length = found.bytes.len();
    ensure!(
        (shortest..=longest).contains(&length),
        "it has {length} bytes, and has had {lengths:?}"
    );
    let was_written = |at: usize, byte: u8| {
        (files.iter()).any(|it| it.bytes.get(at).copied().unwrap_or(0) == byte)
    };
    let mut bytes = found.bytes.iter().enumerate();
    if let Some((at, byte)) = bytes.find(|&(at, &byte)| !was_written(at, byte)) {
        bail!("byte {at} of {length} is wrong: {byte:#04x}; its lengths were {lengths:?}");
    }
    ensure!(
        files.iter().any(|it| it.attribute == found.attribute),
        "its attribute, of {} bytes, is wrong",
        found.attribute.len()
    );
    Ok(())
}

#[test]
fn a_crash_may_blend_only_what_was_not_acknowledged() {
    let file = |bytes: &[u8]| {
        let (bytes, attribute) = (Arc::new(bytes.to_vec()), Arc::default());
        Some(Contents { bytes, attribute })
    };
    let mut history = History::default();
    assert!(history.require_possible(&file(b"")).is_err());
    history.intend(file(b"ab"));
    history.acknowledge();
    history.intend(file(b"aXYZ"));
    for possible in [&b"ab"[..], b"aX", b"ab\0Z", b"aXYZ"] {
        history.require_possible(&file(possible)).unwrap();
    }
    for impossible in [&b"a"[..], b"a\0", b"ab?", b"aXYZ\0"] {
        assert!(history.require_possible(&file(impossible)).is_err());
    }
    assert!(history.require_possible(&None).is_err());
    assert!(history.require_newest(&file(b"ab")).is_err());
    history.acknowledge();
    assert!(history.require_possible(&file(b"ab")).is_err());
}
