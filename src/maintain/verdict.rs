//! From a survey to the store's health, its lost files and the next command to run.
//!
//! A store is healthy only if nothing at all is known against it.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Heal, Workshop, text};
use crate::error::Result;
use crate::format::ids::Ino;
use crate::volume::{Condition, DiskSurvey, Mended, Survey};

/// How a store stands, from the best to the worst. There will never be a fourth way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    /// All data has its full protection.
    Healthy,
    /// All data can be read, but protection is short.
    Degraded,
    /// Some data cannot be read, for as long as the absent disks stay away.
    Lost,
}

impl Health {
    /// The status with which `lrcfs-admin` exits on a store in this health.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::Healthy => 0,
            Self::Degraded => 3,
            Self::Lost => 4,
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Lost => "lost",
        })
    }
}

/// The state in which a command leaves a store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// The health of the weakest segment or disk.
    pub health: Health,
    /// How many more disks may fail, whichever they are. `None` if too many already have.
    pub failure_margin: Option<usize>,
    /// The files that give EIO, sorted, each from the mount's root. A byte that is not UTF-8 is
    /// written as `\xNN`.
    pub lost_files: Vec<String>,
    /// What to do next, the best course first. Empty for a healthy store.
    pub advice: Vec<Advice>,
}

/// A step that the store's owner can take.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Advice {
    /// Why, and what to do first.
    pub reason: String,
    /// The command, quoted for a shell.
    pub command: String,
}

impl Verdict {
    /// `found` is what the command itself read, which a survey cannot see.
    pub(super) fn reach(shop: &Workshop, survey: &Survey, found: &Mended) -> Result<Self> {
        let ranges = [&survey.lost[..], &found.lost[..]].concat();
        let lost = shop.volume.files_in(&ranges)?;
        let lost_files = paths(shop, &lost)?;
        let is_mended = |shard| found.repaired.get(shard).is_some_and(|&bytes| bytes > 0);
        let rot_is_left = !found.lost.is_empty()
            || (found.damaged.iter()).any(|(shard, &bytes)| bytes > 0 && !is_mended(shard));
        let health = if !survey.decodes || !lost_files.is_empty() {
            Health::Lost
        } else if rot_is_left || !is_whole(survey) {
            Health::Degraded
        } else {
            Health::Healthy
        };
        Ok(Self {
            health,
            failure_margin: survey.margin.filter(|_| health != Health::Lost),
            lost_files,
            advice: advise(shop, survey, health, rot_is_left),
        })
    }
}

/// Whether the survey found nothing wrong.
pub(super) fn is_whole(survey: &Survey) -> bool {
    (survey.disks.iter()).all(|disk| matches!(disk.condition, Condition::Sound))
        && survey.weak.is_empty()
        && survey.lost.is_empty()
        && takes_writes(survey)
}

pub(super) fn takes_writes(survey: &Survey) -> bool {
    survey.decodes && survey.majority && survey.failure.is_none()
}

pub(super) fn paths(shop: &Workshop, inodes: &BTreeSet<Ino>) -> Result<Vec<String>> {
    let paths = crate::fs::paths(&shop.volume, inodes)?;
    Ok(paths.iter().map(|path| text::from_bytes(path)).collect())
}

/// Collects advice about one store.
struct Adviser<'a> {
    shop: &'a Workshop,
    survey: &'a Survey,
    advice: Vec<Advice>,
}

fn advise(shop: &Workshop, survey: &Survey, health: Health, rot_is_left: bool) -> Vec<Advice> {
    let mut adviser = Adviser {
        shop,
        survey,
        advice: Vec::new(),
    };
    match health {
        Health::Healthy => {}
        Health::Lost => adviser.on_loss(),
        Health::Degraded if !survey.majority => adviser.on_minority(),
        Health::Degraded => adviser.on_weakness(rot_is_left),
    }
    adviser.advice
}

impl Adviser<'_> {
    fn say(&mut self, reason: impl Into<String>, verb: &str, options: &str) {
        let store = text::shell_word(&self.shop.path);
        let command = format!("lrcfs-admin {verb} {store} {options}");
        self.advice.push(Advice {
            reason: reason.into(),
            command: command.trim_end().to_owned(),
        });
    }

    /// Names the shards whose condition passes `test`, if there are any.
    fn shards(&self, test: impl Fn(&Condition) -> bool) -> Option<String> {
        let disks = self.survey.disks.iter();
        let mut chosen = disks.filter(|disk| test(&disk.condition)).peekable();
        chosen.peek()?;
        Some(text::shards(chosen.map(|disk| disk.shard.0)))
    }

    fn ask_for_absent_disks(&mut self, gain: &str) {
        if let Some(absent) = self.shards(|it| !it.is_present()) {
            let reason = format!("Bring back {absent} to {gain}, then look again");
            self.say(reason, "status", "");
        }
    }

    /// A mount that takes no writes stands in the way of any repair.
    fn ask_for_unmount(&mut self) {
        let is_stuck = self.shop.volume.is_read_only() || !takes_writes(self.survey);
        if is_stuck && self.shop.mount_point.get().is_some() {
            let reason = "This mount takes no writes, so end it before a repair";
            self.say(reason, "unmount", "");
        }
    }

    /// Names `replace` for each shard whose disk passes `test`.
    fn offer_replacement(&mut self, test: impl Fn(&DiskSurvey) -> bool) {
        let (shop, survey) = (self.shop, self.survey);
        for shard in survey.disks.iter().filter(|it| test(it)).map(|it| it.shard) {
            let begun = shop.volume.successor_path(shard);
            let reason = match begun {
                Some(_) => format!("Finish the replacement of shard {shard}"),
                None if shop.volume.is_dead(shard) => {
                    format!("Put shard {shard} in an empty folder DIR")
                }
                None => format!(
                    "If the disk of shard {shard} is lost, put the shard in an empty folder DIR"
                ),
            };
            let folder = begun.map_or("DIR".into(), |it| text::shell_word(&shop.path.join(it)));
            self.say(reason, "replace", &format!("--shard {shard} {folder}"));
        }
    }

    fn on_loss(&mut self) {
        let shop = self.shop;
        let is_given_up = |disk: &DiskSurvey| shop.volume.is_dead(disk.shard);
        let mut absent = self
            .survey
            .disks
            .iter()
            .filter(|it| !it.condition.is_present());
        if !self.survey.decodes && self.survey.lost.is_empty() && absent.all(is_given_up) {
            self.ask_for_unmount();
            return self.offer_replacement(is_given_up);
        }
        self.ask_for_absent_disks("recover the data");
        self.ask_for_unmount();
        let options = match self.survey.majority {
            true => "--accept-loss",
            false => "--accept-loss --force",
        };
        let reason = "As a last resort, remove the lost files for good and keep the rest";
        self.say(reason, "rebuild", options);
    }

    fn on_minority(&mut self) {
        self.ask_for_absent_disks("make the store writable");
        self.ask_for_unmount();
        let reason = "Only if the absent disks will never be used again, declare them dead";
        self.say(reason, "rebuild", "--force");
    }

    fn on_weakness(&mut self, rot_is_left: bool) {
        self.ask_for_unmount();
        let before = self.advice.len();
        if let Some(shards) = self.shards(|it| matches!(it, Condition::Foreign(_))) {
            let reason = format!("Move away the folder that stands in the place of {shards}, then");
            self.say(reason, "rebuild", "");
        }
        if let Some(shards) = self.shards(|it| {
            use Condition::{Failed, Missing, NotAnswering};
            matches!(
                it,
                Missing { recreatable: false } | Failed(_) | NotAnswering
            )
        }) {
            let reason = format!(
                "Check that the disk of {shards} works, and is mounted where lrcfs.toml says, then"
            );
            self.say(reason, "rebuild", "");
        }
        self.offer_replacement(|disk| {
            !disk.condition.is_present()
                && disk.condition != Condition::Missing { recreatable: true }
        });
        let is_rotten = rot_is_left || self.shards(|it| matches!(it, Condition::Damaged)).is_some();
        let can_restore = |it: &Condition| {
            matches!(
                it,
                Condition::Stale | Condition::Missing { recreatable: true }
            )
        };
        if is_rotten {
            self.say("Verify everything and repair the damage", "scrub", "");
        } else if self.advice.len() == before || self.shards(can_restore).is_some() {
            if self.shop.heal == Some(Heal::Auto) && takes_writes(self.survey) {
                self.say("The store is healing by itself; follow it", "status", "");
            } else {
                self.say("Restore full protection", "rebuild", "");
            }
        }
    }
}
