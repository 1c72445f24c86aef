//! Tests that scans over long runs of deleted keys are fast and correct.

use super::*;
use crate::index::gaps::TOMBSTONES_PASSED;

const KEY_COUNT: u32 = 20_000;

fn key(number: u32) -> Vec<u8> {
    [&[0x12][..], &number.to_be_bytes()].concat()
}

fn fixture() -> IndexFixture {
    IndexFixture::of(
        (0..KEY_COUNT)
            .map(|number| (key(number), vec![1]))
            .collect(),
    )
}

/// Returns the nearest existing keys at or below, and at or above, the key for `number`.
fn neighbours(index: &Index, number: u32) -> [Option<Vec<u8>>; 2] {
    let below = index
        .last_entry_at_or_before(&[0x12], &key(number))
        .unwrap();
    let mut above = None;
    let mut take = |key: &[u8], _: &[u8]| {
        above = Some(key.to_vec());
        ControlFlow::Break(())
    };
    index.scan(&[0x12], &key(number), &mut take).unwrap();
    [below.map(|(key, _)| key), above]
}

#[test]
fn searching_beside_each_deleted_key_takes_linear_time() {
    let scattered = |turn| turn * 7919 % KEY_COUNT;
    for order in [|turn| turn, |turn| KEY_COUNT - 1 - turn, scattered] {
        let fixture = fixture();
        let before = TOMBSTONES_PASSED.get();
        let mut index = fixture.build().into_inner();
        for number in (0..KEY_COUNT).map(order) {
            index.set(key(number), None);
            neighbours(&index, number);
        }
        let passed = TOMBSTONES_PASSED.get() - before;
        assert!(passed < 30 * u64::from(KEY_COUNT), "{passed}");
    }
}

#[test]
fn a_key_that_comes_back_into_a_gap_is_found() {
    let fixture = IndexFixture::of((0..1200).map(|number| (key(number), vec![1])).collect());
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut index = fixture.build().into_inner();
    let mut model = fixture.model();
    for _ in 0..600 {
        let start = rng.random_range(0..1000);
        let before = model.clone();
        let is_deleting = rng.random_bool(0.6);
        let len = if is_deleting {
            rng.random_range(1..60)
        } else {
            1
        };
        let changes = (start..start + len)
            .map(|number| (key(number).into(), (!is_deleting).then(|| vec![2])));
        let changes: Changes = changes.collect();
        apply(&mut model, &changes);
        let is_inserted_frozen = rng.random_bool(0.2);
        if is_inserted_frozen {
            index.take_changes_for_commit();
            index.insert_outside_transaction(changes);
        } else {
            changes
                .into_iter()
                .for_each(|(key, value)| index.set(key.to_vec(), value));
        }
        for is_last in [false, true] {
            for number in [start, start + len, rng.random_range(0..1100)] {
                let below = model.range(..=key(number)).next_back();
                let wanted = [below, model.range(key(number)..).next()];
                assert_eq!(
                    neighbours(&index, number),
                    wanted.map(|entry| entry.map(|(key, _)| key.clone()))
                );
            }
            if !is_last && !is_inserted_frozen && rng.random_bool(0.3) {
                index.undo_transaction();
                model.clone_from(&before);
            }
        }
        index.keep_transaction_changes();
    }
}
