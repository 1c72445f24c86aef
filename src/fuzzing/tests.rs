//! Runs each fuzz target on its seeds and on repeatable random mutations of them, and checks that
//! the seeds reach the code behind the checksums.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::tour::read_and_scrub_store;
use super::*;

/// How many inodes can be reached in the sample store. The live tree has the root, three files, a
/// folder and a symbolic link. The rest are the folder of snapshots, and one snapshot that has all
/// of those but one file.
const SAMPLE_INODE_COUNT: usize = 12;

fn mutate(input: &mut Vec<u8>, rng: &mut ChaCha8Rng) {
    let at = rng.random_range(0..input.len());
    match rng.random_range(0..5) {
        0 => input[at] = rng.random(),
        1 => input[at] ^= 1 << rng.random_range(0..8),
        2 => input.insert(at, rng.random()),
        3 => input.truncate(at + 1),
        // Replace the byte with `u64::MAX` as the codec encodes it.
        _ => drop(input.splice(at..=at, [253].into_iter().chain([255; 8]))),
    }
}

fn assert_survives_mutations(run: fn(&[u8]), seeds: &[Vec<u8>]) {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    seeds.iter().for_each(|seed| run(seed));
    for seed in seeds.iter().cycle().take(300) {
        let mut input = seed.clone();
        (0..rng.random_range(1..4)).for_each(|_| mutate(&mut input, &mut rng));
        let outcome = std::panic::catch_unwind(|| run(&input));
        assert!(outcome.is_ok(), "the input is {input:?}");
    }
}

#[test]
fn no_target_panics_on_mutations_of_its_seeds() {
    for (name, seeds) in seeds() {
        let run = match name {
            "label" => label::run,
            "piece" => piece::run,
            "journal" => journal::run,
            "checkpoint" => checkpoint::run,
            "chunk" => chunk::run,
            "bucket" => bucket::run,
            "code_file" => code_file::run,
            "control" => control::run,
            "stream" => stream::run,
            _ => panic!("{name} has no body"),
        };
        assert_survives_mutations(run, &seeds);
    }
}

#[test]
fn reframed_seeds_get_past_the_checksums_to_the_whole_tree() {
    let is_reframed = |seed: &Vec<u8>| {
        [
            records::INPUT_IS_RECORD_PAYLOADS,
            records::INPUT_IS_KEYS_AND_VALUES,
        ]
        .contains(&seed[0])
    };
    for seed in journal::seeds().into_iter().filter(is_reframed) {
        assert_eq!(
            read_and_scrub_store(&journal::mutated_store(&seed)),
            SAMPLE_INODE_COUNT
        );
    }
    for seed in checkpoint::seeds().into_iter().filter(is_reframed) {
        assert_eq!(
            read_and_scrub_store(&checkpoint::mutated_store(&seed)),
            SAMPLE_INODE_COUNT
        );
    }
    assert_eq!(
        read_and_scrub_store(&checkpoint::mutated_store(&[
            records::INPUT_IS_RECORD_PAYLOADS,
            9
        ])),
        0
    );
}

#[test]
fn the_seeds_of_the_stream_are_accepted() {
    assert!(stream::seeds().iter().all(|seed| stream::receive(seed)));
}
