//! Moves a folder into a new store, gives it a quota, replicates the store, loses it, and carries
//! on from the replica, all through the library and with no mount.

use std::fs;
use std::io::Read;

use lrcfs::{Adopt, Init, Quota, Replicate, SetPolicy, Store};

fn main() -> anyhow::Result<()> {
    let scratch = tempfile::tempdir()?;
    let folder = |name: &str| scratch.path().join(name);
    fs::create_dir_all(folder("old/letters"))?;
    fs::write(folder("old/letters/first"), "Dear reader")?;
    for name in ["source", "replica"] {
        Store::init(folder(name), &Init::default())?;
    }

    let source = Store::open(folder("source"))?;
    let mut adopt = Adopt::default();
    adopt.folders = vec![folder("old").into()];
    source.adopt(&adopt, &mut ())?;
    let mut policy = SetPolicy::new("/letters");
    policy.quota = Some(Quota::Bytes(1 << 20));
    source.set_policy(&policy, &mut ())?;
    source.set(&[("snapshots.daily", "7")], &mut ())?;
    let request = Replicate::new(folder("replica"));
    println!(
        "sent {} bytes",
        source.replicate(&request, &mut ())?.sent_bytes
    );
    anyhow::ensure!(
        source
            .verify_replica(&request, &mut ())?
            .differing
            .is_empty()
    );

    fs::remove_dir_all(folder("source"))?;
    let replica = Store::open(folder("replica"))?;
    replica.promote(&mut ())?;
    let quota = replica.folders(&mut ())?.folders[0].quota_bytes;
    let mut letter = String::new();
    replica
        .tree()?
        .file("/letters/first")?
        .read_to_string(&mut letter)?;
    println!("the replica has {letter:?}");
    anyhow::ensure!(letter == "Dear reader" && quota == Some(1 << 20));
    Ok(())
}
