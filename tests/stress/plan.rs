//! What a seed decides about a round. The order in which threads meet is left to the machine.

use std::fmt;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// As n, k, r and delta. Each has a distance of at least 3.
const SHAPES: [[usize; 4]; 4] = [[6, 4, 4, 3], [8, 5, 3, 2], [8, 5, 5, 4], [12, 8, 5, 2]];

/// What the writers do most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emphasis {
    /// Many small files, synced one by one, which strain the journal of a full store.
    SmallFiles,
    /// Large extended attributes, which force checkpoints.
    Attributes,
    /// Files of several stripes, which force compaction.
    LargeFiles,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    /// How long writers, verbs and faults run together.
    pub length: Duration,
    pub emphasis: Emphasis,
    pub shape: [usize; 4],
    /// The disks that the store is made with, beyond n.
    pub spare_disks: usize,
    /// Whether each two of those disks form a domain.
    pub has_domains: bool,
    /// The size of the smallest disk.
    pub disk_mib: u64,
    pub heal: &'static str,
    /// Makes healing take as long as it would on large disks.
    pub slow_healing: bool,
    pub dirsync: bool,
    /// Keeps the store full. Other rounds leave the room that a shrink needs.
    pub at_the_brim: bool,
    pub compresses: bool,
    pub encrypts: bool,
    pub has_buckets: bool,
    /// The addresses of the first disks, once their server runs. No fault is aimed at them.
    pub buckets: Vec<String>,
}

impl Plan {
    pub fn draw(seed: u64, length: Duration) -> Self {
        use Emphasis::{Attributes, LargeFiles, SmallFiles};
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        // Rounds have consecutive seeds, so any three have every emphasis.
        let emphasis = [SmallFiles, Attributes, LargeFiles][(seed % 3) as usize];
        let mut plan = Self {
            seed,
            length,
            emphasis,
            shape: *SHAPES.choose(rng).unwrap(),
            disk_mib: match emphasis {
                SmallFiles => rng.random_range(24..=32),
                Attributes => rng.random_range(24..=40),
                LargeFiles => rng.random_range(14..=24),
            },
            heal: ["auto", "auto", "auto", "read", "off"].choose(rng).unwrap(),
            slow_healing: rng.random_bool(0.5),
            dirsync: rng.random_bool(0.4),
            at_the_brim: rng.random_bool(0.7),
            spare_disks: *[0, 0, 1, 3].choose(rng).unwrap(),
            has_domains: rng.random_bool(0.25),
            compresses: rng.random_bool(0.7),
            encrypts: rng.random(),
            has_buckets: rng.random_bool(0.4),
            buckets: Vec::new(),
        };
        // A shrink is refused unless all the data fits on fewer disks, with room to copy it.
        if !plan.at_the_brim {
            plan.disk_mib *= 3;
        }
        plan
    }

    /// In MiB. Disks take them in turn.
    pub fn disk_sizes(&self) -> [u64; 3] {
        let larger = if self.spare_disks > 0 {
            self.disk_mib * 3 / 2
        } else {
            self.disk_mib
        };
        [self.disk_mib, self.disk_mib, larger]
    }

    pub fn init_options(&self) -> String {
        let [n, k, r, delta] = self.shape;
        let compression = if self.compresses { "zstd" } else { "off" };
        let encrypt = if self.encrypts { " --encrypt" } else { "" };
        format!("--n {n} --k {k} --r {r} --delta {delta} --compression {compression}{encrypt}")
    }

    /// Lines for `lrcfs.toml`.
    pub fn settings(&self) -> &'static str {
        match self.slow_healing {
            true => "rate = \"256KiB\"\n",
            false => "",
        }
    }

    pub fn mount_options(&self) -> String {
        let dirsync = if self.dirsync { ",dirsync" } else { "" };
        format!("heal={}{dirsync}", self.heal)
    }

    /// Whether the store must soon be healthy again with no command.
    pub fn heals_unasked(&self) -> bool {
        self.heal == "auto" && !self.slow_healing
    }

    /// The fewest disks that a shrink may leave.
    pub fn fewest_disks(&self) -> usize {
        self.shape[0] - 1
    }

    /// How many disks may be harmed at once under a code of this distance. The others decode, and
    /// are a majority even after a shrink.
    pub fn survives(&self, distance: usize) -> usize {
        (distance - 1).min((self.fewest_disks() - 1) / 2)
    }

    /// How many tiny files lie in the store throughout. With thousands, their metadata and the
    /// journal of their deletion outgrow any small fixed reserve.
    pub fn crowd(&self) -> u64 {
        match self.emphasis {
            Emphasis::SmallFiles => 50 * self.length.as_secs(),
            _ => 50,
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "seed {}: {:?}, {}, {} and {} more, {}{}on disks of {} MiB, -o {} {}",
            self.seed,
            self.emphasis,
            if self.at_the_brim {
                "full"
            } else {
                "with room"
            },
            self.init_options(),
            self.spare_disks,
            if self.has_domains { "in domains, " } else { "" },
            if self.has_buckets {
                "two in buckets, "
            } else {
                ""
            },
            self.disk_mib,
            self.mount_options(),
            self.settings().replace('\n', " "),
        )
    }
}
