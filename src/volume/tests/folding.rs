//! Folding a long journal.

use super::*;

#[test]
fn a_journal_gives_the_same_metadata_in_windows_of_any_size() {
    let mut rig = Rig::new(3);
    let volume = rig.open(Access::ReadWrite).unwrap();
    for turn in 0..1500 {
        let offset = rig.rng.random_range(0..100_000);
        rig.write(&volume, offset, 1 + turn % 90);
        match turn {
            500 => volume.checkpoints.checkpoint().unwrap(),
            _ if turn % 40 == 0 => volume.commits.commit_fully().unwrap(),
            _ => {}
        }
    }
    let entries = |window| {
        let mut entries = Vec::new();
        let mut visit = |key: &[u8], value: &[u8]| {
            entries.push([key, value].concat());
            Ok(())
        };
        volume
            .journal
            .replay_in_windows(window, &mut visit)
            .unwrap();
        entries
    };
    let whole = entries(1 << 30);
    assert!(whole.len() > 1000);
    for window in [1024, 5000, 20_000] {
        assert!(entries(window) == whole, "in windows of {window}");
    }
}
