//! Replication in the stress test. The replica is a store on plain folders, which no fault touches.
//!
//! A round that keeps the store full does not replicate, for the same reason that it takes no
//! snapshots: a full store can refuse to delete what a snapshot holds.

use std::path::PathBuf;

use anyhow::Result;

use super::admin::{AdminAnswer, AdminCall};
use super::commands::run_with_random_limits;
use super::world::{STEP_TIMEOUT, StressWorker};

fn path(worker: &StressWorker) -> PathBuf {
    worker.world.root.join("replica")
}

fn replicate_call(worker: &StressWorker) -> AdminCall {
    AdminCall::new("replicate", "").with(path(worker))
}

pub fn create(worker: &StressWorker) -> Result<()> {
    let mut init = worker.world.program("lrcfs-admin");
    worker
        .world
        .processes
        .run(init.arg("init").arg(path(worker)).args(["--n=3", "--k=2"]))
}

/// Replicates, perhaps with an interruption. After a whole transfer, also compares the two stores,
/// which fails if they differ.
pub fn replicate(worker: &mut StressWorker) -> Result<()> {
    if !worker.world.plan.keeps_store_full
        && let AdminAnswer::Done(_) = run_with_random_limits(worker, replicate_call(worker))?
    {
        replicate_call(worker)
            .with("--verify")
            .interrupted_after(STEP_TIMEOUT)
            .run(worker)?;
    }
    Ok(())
}

/// Finishes any transfer, compares the two stores, and has the source forget its replica.
pub fn verify_and_forget(worker: &StressWorker) -> Result<()> {
    replicate_call(worker).run(worker)?.report()?;
    for option in ["--verify", "--forget"] {
        replicate_call(worker).with(option).run(worker)?.report()?;
    }
    Ok(())
}
