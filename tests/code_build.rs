//! Tests of building erasure codes, and of saving and loading them.

use lrcfs::lrc::{Code, CodeFile, Error, Method, Optimality, Shape, ShardSet};
use proptest::prelude::*;

fn shape(n: usize, k: usize, r: usize, delta: usize) -> Shape {
    Shape { n, k, r, delta }
}

fn default_file() -> CodeFile {
    Code::build(Shape::DEFAULT, 1).unwrap().to_file()
}

/// Applies `damage` to the default code's file, and returns the name of the field that loading then
/// reports as invalid.
fn invalid_field_after(damage: impl FnOnce(&mut CodeFile)) -> &'static str {
    let mut file = default_file();
    damage(&mut file);
    match Code::from_file(&file) {
        Err(Error::Invalid { field, .. }) => field,
        other => panic!("{other:?}"),
    }
}

#[test]
fn the_default_code_has_two_groups_of_six_with_four_data_shards_each() {
    for seed in 0..50 {
        let code = Code::build(Shape::DEFAULT, seed).unwrap();
        assert_eq!(code.distance(), 4);
        assert_eq!(code.groups(), [[0, 1, 2, 3, 4, 5], [6, 7, 8, 9, 10, 11]]);
        assert_eq!(code.data_positions(), [0, 1, 2, 3, 6, 7, 8, 9]);
        assert_eq!(code.parity_positions(), [4, 5, 10, 11]);
    }
}

#[test]
fn the_seed_decides_the_code() {
    let build = |seed| Code::build(Shape::DEFAULT, seed).unwrap();
    assert_eq!(build(5), build(5));
    assert_ne!(build(5), build(6));
}

#[test]
fn common_shapes_reach_their_promised_distance() {
    for (shape, distance) in [
        (shape(16, 10, 5, 2), 5),
        (shape(14, 8, 5, 3), 5),
        (shape(16, 12, 7, 2), 4),
        (shape(12, 6, 3, 2), 6),
        (shape(20, 14, 9, 2), 6),
        (shape(64, 48, usize::MAX, 2), 17),
    ] {
        assert_eq!(shape.promised_distance(), Ok(distance));
        assert_eq!(Code::build(shape, 0).unwrap().distance(), distance);
    }
}

#[test]
fn two_groups_of_eight_decode_all_1680_patterns_of_four_that_any_code_could() {
    let code = Code::build(shape(16, 12, 7, 2), 0).unwrap();
    let survivors = (0..1 << 16)
        .map(ShardSet::from_bits)
        .filter(|left| left.len() == 12);
    assert_eq!(survivors.filter(|&left| code.decodes(left)).count(), 1680);
}

#[test]
fn shapes_too_wide_for_random_draws_reach_their_promise_and_verify_from_the_file() {
    for shape in [
        shape(24, 16, 11, 2),
        shape(48, 42, 23, 2),
        shape(64, 44, 31, 2),
        shape(63, 40, 28, 4),
        shape(60, 30, 5, 2),
        shape(64, 24, 6, 3),
        shape(64, 2, 1, 9),
        shape(64, 48, 6, 2),
        shape(40, 10, 6, 2),
        shape(63, 30, 7, 3),
        shape(61, 20, 7, 5),
        shape(56, 18, 12, 3),
    ] {
        let code = Code::build(shape, 0).unwrap();
        assert_eq!(Ok(code.distance()), shape.promised_distance(), "{shape}");
        assert_eq!(Code::from_file(&code.to_file()), Ok(code));
    }
}

#[test]
fn a_promise_out_of_reach_gives_the_best_code_that_verifies() {
    // Most groups are one shard smaller than the largest, which the algebraic construction cannot
    // use fully.
    let shape = shape(57, 8, 5, 4);
    let code = Code::build(shape, 0).unwrap();
    assert_eq!((code.distance(), shape.promised_distance()), (46, Ok(47)));
    assert_eq!(Code::from_file(&code.to_file()), Ok(code));
}

#[test]
fn a_proof_does_not_cover_a_changed_generator() {
    let mut file = Code::build(shape(64, 44, 31, 2), 0).unwrap().to_file();
    // The two changes cancel out in the group's XOR parity, so the group can still repair a shard
    // locally.
    file.generator[0][30] ^= 1;
    file.generator[0][31] ^= 1;
    let error = Code::from_file(&file).unwrap_err();
    assert!(
        matches!(
            error,
            Error::Unverifiable {
                field: "distance",
                ..
            }
        ),
        "{error}"
    );
}

#[test]
fn a_proof_outlasts_the_removal_of_a_data_shard() {
    let mut file = Code::build(shape(64, 44, 31, 2), 0).unwrap().to_file();
    file.generator.remove(2);
    for row in &mut file.generator {
        assert_eq!(row.remove(2), 0);
    }
    file.n = 63;
    file.k = 43;
    file.groups = vec![(0..31).collect(), (31..63).collect()];
    assert_eq!(Code::from_file(&file).unwrap().distance(), 20);
}

#[test]
fn each_method_signs_its_own_code() {
    for &method in Method::ALL {
        assert_eq!(method.to_string().parse(), Ok(method));
        for shape in [shape(14, 8, 5, 3), shape(9, 4, 2, 3), shape(64, 40, 40, 2)] {
            let file = Code::build_with(shape, method, 1).unwrap().to_file();
            assert_eq!(file.method, method.name());
            assert_eq!(Ok(file.distance), shape.promised_distance());
        }
    }
    assert!("best".parse::<Method>().is_err());
}

#[test]
fn greedy_reaches_shapes_that_random_draws_miss() {
    for shape in [shape(17, 9, 5, 2), shape(18, 10, 7, 2)] {
        let code = Code::build_with(shape, Method::Greedy, 0).unwrap();
        assert_eq!(code.distance(), 8);
    }
}

#[test]
fn a_method_that_falls_short_says_so() {
    for (shape, method, cause) in [
        (shape(24, 16, 11, 2), Method::Random, "found no such code"),
        (shape(64, 44, 31, 2), Method::Greedy, "too many ways"),
        (shape(21, 9, 4, 2), Method::Algebraic, "proves only"),
    ] {
        let error = Code::build_with(shape, method, 0).unwrap_err();
        assert!(matches!(error, Error::FallsShort { .. }), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_distance_is_judged_by_its_gap_to_the_bound() {
    let verdicts = [5, 4, 3, 2].map(|distance| shape(14, 8, 5, 3).optimality(distance));
    use Optimality::{AlmostOptimal, Neither, Optimal};
    assert_eq!(verdicts, [Optimal, AlmostOptimal, AlmostOptimal, Neither]);
}

#[test]
fn a_shape_with_no_code_is_told_the_least_change_to_each_number() {
    let message = Code::build(shape(12, 10, 2, 2), 0).unwrap_err().to_string();
    for near in [shape(15, 10, 2, 2), shape(12, 8, 2, 2), shape(12, 10, 5, 2)] {
        assert!(message.contains(&near.to_string()), "{message}");
    }
}

#[test]
fn an_impossible_shape_is_refused_with_its_cause() {
    for (shape, cause) in [
        (shape(0, 0, 0, 0), "n must be"),
        (shape(65, 8, 5, 2), "from 2 to 64"),
        (shape(12, 0, 5, 2), "k must be"),
        (shape(12, 12, 5, 2), "from 1 to 11"),
        (shape(12, 8, 0, 2), "r must be"),
        (shape(12, 8, 5, 1), "at least 2"),
        (shape(12, 8, 8, 6), "n-k is only 4"),
        (shape(12, 8, 5, usize::MAX), "n-k is only 4"),
        (shape(12, 10, 2, 2), "take 15 shards"),
    ] {
        let error = Code::build(shape, 0).unwrap_err();
        assert!(error.is_no_code(), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
        let Error::NoCode { nearest, .. } = error else {
            unreachable!()
        };
        assert!(!nearest.is_empty(), "{shape}");
        assert!(nearest.iter().all(|near| near.promised_distance().is_ok()));
    }
}

#[test]
fn a_code_survives_a_trip_through_json() {
    for shape in [Shape::DEFAULT, shape(9, 4, 2, 3), shape(64, 40, 40, 2)] {
        let code = Code::build(shape, 1).unwrap();
        let json = serde_json::to_string(&code.to_file()).unwrap();
        assert_eq!(
            Code::from_file(&serde_json::from_str(&json).unwrap()),
            Ok(code)
        );
    }
}

#[test]
fn another_generator_of_the_same_code_loads_as_that_code() {
    let mut file = default_file();
    file.generator.reverse();
    file.groups[0].reverse();
    let first = file.generator[0].clone();
    for (entry, other) in file.generator[3].iter_mut().zip(first) {
        *entry ^= other;
    }
    assert_eq!(Code::from_file(&file).unwrap().to_file(), default_file());
}

#[test]
fn a_malformed_file_is_refused_by_the_name_of_the_field() {
    assert_eq!(
        invalid_field_after(|file| file.polynomial = 0x11B),
        "polynomial"
    );
    assert_eq!(invalid_field_after(|file| file.n = usize::MAX), "n");
    assert_eq!(invalid_field_after(|file| file.k = 12), "k");
    assert_eq!(invalid_field_after(|file| file.r = 0), "r");
    assert_eq!(invalid_field_after(|file| file.delta = 0), "delta");
    assert_eq!(invalid_field_after(|file| file.bound = 5), "bound");
    assert_eq!(invalid_field_after(|file| file.distance = 0), "distance");
    assert_eq!(invalid_field_after(|file| file.distance = 5), "distance");
    assert_eq!(
        invalid_field_after(|file| file.generator.truncate(7)),
        "generator"
    );
    assert_eq!(
        invalid_field_after(|file| file.generator[7].push(0)),
        "generator"
    );
    assert_eq!(
        invalid_field_after(|file| file.groups.truncate(1)),
        "groups"
    );
    assert_eq!(
        invalid_field_after(|file| file.groups.push(Vec::new())),
        "groups"
    );
    assert_eq!(invalid_field_after(|file| file.groups[0].push(6)), "groups");
    assert_eq!(
        invalid_field_after(|file| file.groups[0].push(64)),
        "groups"
    );
}

#[test]
fn a_false_claim_of_rank_or_locality_is_refused() {
    assert_eq!(
        invalid_field_after(|file| file.generator[0] = file.generator[1].clone()),
        "generator"
    );
    assert_eq!(
        invalid_field_after(|file| file.generator.iter_mut().for_each(|row| row[5] = 0)),
        "generator"
    );
    assert_eq!(invalid_field_after(|file| file.r = 4), "groups");
    assert_eq!(
        invalid_field_after(|file| (file.groups[0][0], file.groups[1][0]) = (6, 0)),
        "groups"
    );
}

#[test]
fn a_false_distance_is_refused_with_a_pattern_that_fails() {
    let mut file = default_file();
    // Data shard 0 now contributes to no parity except its group's XOR. Local repair still works,
    // but the distance drops.
    file.generator[0] = vec![1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    let error = Code::from_file(&file).unwrap_err();
    assert!(!error.is_no_code());
    let message = error.to_string();
    assert!(
        message.contains("`distance`") && message.contains("{0, 1, 5}"),
        "{message}"
    );
    file.distance = 2;
    assert_eq!(Code::from_file(&file).unwrap().distance(), 2);
}

#[test]
fn a_claim_with_too_many_patterns_is_called_unverifiable() {
    let mut file = Code::build(shape(64, 40, 40, 2), 0).unwrap().to_file();
    file.generator[0][63] ^= 1;
    assert!(matches!(
        Code::from_file(&file),
        Err(Error::Unverifiable { .. })
    ));
}

proptest! {
    #[test]
    fn a_damaged_file_is_refused_or_keeps_what_it_claims(
        entries in prop::collection::vec((0..8usize, 0..12usize, 0..3u8), 0..4),
        r in prop_oneof![Just(5), 0..14usize, Just(usize::MAX)],
        delta in prop_oneof![3 => Just(2), 1 => 0..7usize],
        distance in 0..6usize,
    ) {
        let bound = shape(12, 8, r, delta).bound();
        let mut file = default_file();
        file.r = r;
        file.delta = delta;
        file.distance = distance;
        file.bound = bound;
        for (row, column, entry) in entries {
            file.generator[row][column] = entry;
        }
        if let Ok(code) = Code::from_file(&file) {
            for lost in (0..1 << 12).map(ShardSet::from_bits).filter(|lost| lost.len() < distance) {
                prop_assert!(code.plan(lost, ShardSet::all(12) - lost).is_ok());
            }
        }
    }
}
