//! The threads that keep an open store going: one tends the volume, one watches the disks, and
//! one heals.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::healer::Healer;
use super::watcher::{Watcher, admission};
use super::{Heal, Workshop, hook, restore};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::lock::Mutex;
use crate::shards::Bell;
use crate::volume::{Site, Volume};

/// How long tending rests after a panic, so that a lasting one cannot flood the log.
const REST_AFTER_PANIC: Duration = Duration::from_secs(5);

/// An open store with its threads. They run until [`stop`](Self::stop).
pub(crate) struct Background {
    shop: Arc<Workshop>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    at_stop: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
}

impl Background {
    /// For a mount. Unless that is read-only, first brings back the disks that `heal` allows.
    pub fn start(volume: Arc<Volume>, fs: Arc<Fs>, site: Site, heal: Heal) -> Result<Arc<Self>> {
        let heal = (!volume.is_read_only()).then_some(heal);
        let mut shop = Workshop::new(volume, fs, site.path().to_owned(), heal);
        shop.heal_rate = site.config().rate;
        let background = Self::of(shop)?;
        background.spawn("watch", watch)?;
        match site.trusted_hook() {
            Ok(None) => {}
            Ok(Some(command)) => {
                let stop = Arc::new(Bell::default());
                let heard = Arc::clone(&stop);
                background.at_stop(move || stop.ring());
                background.spawn("health", move |shop| {
                    hook::follow_health(shop, &command, &heard)
                })?;
            }
            Err(error) => log::error!("on_health_change will not be run: {error}"),
        }
        Ok(background)
    }

    /// Starts the threads that `shop` calls for.
    pub fn of(shop: Workshop) -> Result<Arc<Self>> {
        if let Some(heal) = shop.heal
            && let Err(error) = restore::readmit(&shop, admission(heal))
        {
            log::warn!("the absent disks stay out for now: {error}");
        }
        let background = Arc::new(Self {
            shop: Arc::new(shop),
            threads: Mutex::default(),
            at_stop: Mutex::default(),
        });
        background.spawn("tend", tend)?;
        if let Some(mode) = background.shop.heal {
            background.spawn("heal", move |shop| heal(shop, mode))?;
        }
        Ok(background)
    }

    fn spawn(&self, name: &str, body: impl FnOnce(&Workshop) + Send + 'static) -> Result<()> {
        let shop = Arc::clone(&self.shop);
        let thread = std::thread::Builder::new().name(name.to_owned());
        let thread = thread.spawn(move || body(&shop));
        let thread = thread.map_err(|cause| Error::io("start a thread", &cause))?;
        self.threads.lock().push(thread);
        Ok(())
    }

    pub fn shop(&self) -> &Workshop {
        &self.shop
    }

    /// Has [`stop`](Self::stop) call `action` first, while the store is still locked.
    pub fn at_stop(&self, action: impl FnOnce() + Send + 'static) {
        self.at_stop.lock().push(Box::new(action));
    }

    /// Ends the threads and every running verb, and waits for them. The volume stays open.
    pub fn stop(&self) {
        let actions = std::mem::take(&mut *self.at_stop.lock());
        actions.into_iter().for_each(|action| action());
        self.shop.volume.stop_background();
        self.shop.close();
        self.shop.volume.watch_bell().ring();
        self.shop.volume.tend_bell().ring();
        self.shop.volume.heal_bell().ring();
        let threads = std::mem::take(&mut *self.threads.lock());
        for thread in threads {
            // A panic has been printed where it happened.
            let _ = thread.join();
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop();
    }
}

fn tend(shop: &Workshop) {
    while !shop.is_closing() {
        let next = catch_unwind(AssertUnwindSafe(|| shop.volume.tend()));
        let next = next.unwrap_or(Some(REST_AFTER_PANIC));
        shop.volume.tend_bell().wait(next);
    }
}

fn heal(shop: &Workshop, mode: Heal) {
    let (mut healer, mut rung) = (Healer::new(mode, Instant::now()), false);
    while !shop.is_closing() {
        let next = healer.step(shop, rung, Instant::now);
        rung = shop.volume.heal_bell().wait(Some(next));
    }
}

fn watch(shop: &Workshop) {
    let (mut watcher, mut rung) = (Watcher::new(shop.heal, Instant::now()), false);
    while !shop.is_closing() {
        let next = watcher.step(shop, rung, Instant::now);
        rung = shop.volume.watch_bell().wait(Some(next));
    }
}
