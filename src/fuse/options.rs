//! What `-o` can say.

use std::str::FromStr;

use crate::error::{Error, ErrorKind, Result};
use crate::volume::Heal;

/// How to mount a store.
///
/// ```
/// use lrcfs::{fuse::Options, Heal};
///
/// let options: Options = "ro,allow_other,heal=off".parse()?;
/// assert!(options.read_only && options.heal == Some(Heal::Off));
/// # Ok::<(), lrcfs::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// First makes a default store and the mount point, where they are missing.
    pub create: bool,
    /// Writes nothing to any disk.
    pub read_only: bool,
    /// When to repair. Without one, as `lrcfs.toml` says.
    pub heal: Option<Heal>,
    pub(super) audience: Audience,
    pub(super) suid: bool,
    pub(super) dev: bool,
    pub(super) exec: bool,
    pub(super) sync: bool,
    pub(super) dirsync: bool,
    /// What the mount table shows in place of the store's path.
    pub(super) fsname: Option<String>,
}

/// Who may use the mount at all. Modes and ACLs apply within that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Audience {
    Owner,
    OwnerAndRoot,
    Everyone,
}

type Setter = fn(&mut Options);

const SETTERS: &[(&str, Setter)] = &[
    ("ro", |it| it.read_only = true),
    ("rw", |it| it.read_only = false),
    ("heal=auto", |it| it.heal = Some(Heal::Auto)),
    ("heal=read", |it| it.heal = Some(Heal::Read)),
    ("heal=off", |it| it.heal = Some(Heal::Off)),
    ("allow_other", |it| it.audience = Audience::Everyone),
    ("allow_root", |it| it.audience = Audience::OwnerAndRoot),
    ("suid", |it| it.suid = true),
    ("nosuid", |it| it.suid = false),
    ("dev", |it| it.dev = true),
    ("nodev", |it| it.dev = false),
    ("exec", |it| it.exec = true),
    ("noexec", |it| it.exec = false),
    ("sync", |it| it.sync = true),
    ("async", |it| it.sync = false),
    ("dirsync", |it| it.dirsync = true),
];

/// These say what is so anyway, or are meant for mount(8). Reads never set access times, since
/// those that the kernel's cache serves are not seen.
const IGNORED: &str = "defaults default_permissions acl user_xattr \
    atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime \
    lazytime nolazytime auto noauto nofail _netdev user nouser users owner group \
    nousers noowner nogroup iversion noiversion nomand silent loud symfollow subtype=lrcfs";

/// The beginnings of options that only mount(8) and its callers read.
const IGNORED_PREFIXES: [&str; 6] = ["x-", "X-", "comment=", "user=", "helper=", "uhelper="];

impl Default for Options {
    fn default() -> Self {
        Self {
            create: false,
            read_only: false,
            heal: None,
            audience: Audience::Owner,
            suid: false,
            dev: false,
            exec: true,
            sync: false,
            dirsync: false,
            fsname: None,
        }
    }
}

/// A list with commas between. Of two options that disagree the later one wins.
impl FromStr for Options {
    type Err = Error;

    fn from_str(list: &str) -> Result<Self> {
        let mut options = Self::default();
        for word in list.split(',').map(str::trim) {
            if let Some((_, set)) = SETTERS.iter().find(|(name, _)| *name == word) {
                set(&mut options);
            } else if let Some(name) = word.strip_prefix("fsname=") {
                options.fsname = (!name.is_empty()).then(|| name.to_owned());
            } else if !is_ignored(word) {
                return Err(unknown(word));
            }
        }
        Ok(options)
    }
}

fn is_ignored(word: &str) -> bool {
    word.is_empty()
        || IGNORED_PREFIXES.iter().any(|it| word.starts_with(it))
        || IGNORED.split(' ').any(|name| name == word)
}

fn unknown(word: &str) -> Error {
    if word == "remount" {
        let message = "a store cannot be remounted; unmount it, and mount it with the new options";
        return Error::new(ErrorKind::Usage, message);
    }
    let names = SETTERS.iter().map(|(name, _)| *name);
    let nearest = (names.chain(IGNORED.split(' ')))
        .map(|name| (strsim::damerau_levenshtein(name, word), name))
        .min_by_key(|&(distance, _)| distance);
    let advice = match nearest {
        _ if word.starts_with("heal") => "choose heal=auto, heal=read or heal=off".to_owned(),
        Some((..=2, name)) => format!("did you mean {name}?"),
        _ => "`lrcfs --help` lists the options".to_owned(),
    };
    let message = format!("there is no mount option {word:?}; {advice}");
    Error::new(ErrorKind::Usage, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_options_win_and_those_of_fstab_pass() {
        let list = "defaults,ro,suid,x-systemd.automount,,noatime,rw,heal=read,fsname=pool";
        let wanted = Options {
            suid: true,
            heal: Some(Heal::Read),
            fsname: Some("pool".to_owned()),
            ..Options::default()
        };
        assert_eq!(list.parse(), Ok(wanted));
    }

    #[test]
    fn an_unknown_option_is_wrong_usage_and_comes_with_advice() {
        for (list, advice) in [
            ("ro,allow-other", "did you mean allow_other?"),
            ("heal=always", "heal=auto, heal=read or heal=off"),
            ("\x1b[2Jcompress", r#""\u{1b}[2Jcompress"; `lrcfs --help`"#),
        ] {
            let error = list.parse::<Options>().unwrap_err();
            assert_eq!(error.exit_code(), 2);
            assert!(error.to_string().contains(advice), "{error}");
        }
    }
}
