//! `lrcfs-admin metrics`: a store's status in Prometheus's text format, or with `--json` the same
//! metrics as JSON.
//!
//! As in Prometheus, a metric *family* has a name, a type and a help text, and holds one *sample*
//! for each combination of labels, such as one for each disk.

use std::collections::{BTreeMap, BTreeSet};

use lrcfs::{
    CallTotals, DiskState, DiskStatus, ErrorKind, Health, IoReport, IoTotals, Observer, Status,
    StatusReport, Store,
};
use serde::Serialize;

use crate::print::{Report, ReportText};
use crate::replication::seconds_since;

const IO_SECONDS_HELP: &str = "How long each call took, since the mount.";

/// The report of `lrcfs-admin metrics`.
#[derive(Serialize)]
pub struct Metrics {
    health: Health,
    /// All the Prometheus metrics, by their full name, such as `lrcfs_free_bytes`.
    metrics: BTreeMap<String, MetricFamily>,
}

/// All the samples of one Prometheus metric, with its type and help text.
#[derive(Serialize)]
struct MetricFamily {
    /// The Prometheus type: "counter", "gauge" or "histogram".
    #[serde(rename = "type")]
    kind: &'static str,
    help: &'static str,
    samples: Vec<MetricSample>,
}

/// One value of a Prometheus metric, with the labels that tell it from the metric's other values.
#[derive(Serialize)]
struct MetricSample {
    /// What follows the name of a histogram: `_bucket`, `_sum` or `_count`. Empty for other types.
    #[serde(skip_serializing_if = "str::is_empty")]
    suffix: &'static str,
    labels: BTreeMap<&'static str, String>,
    /// The value, rounded down. Programs that read the JSON rely on its being an integer.
    value: i128,
    /// The value with its fraction, if it is a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    exact_value: Option<f64>,
}

impl MetricSample {
    fn new(suffix: &'static str, labels: &Labels<'_>, value: impl Into<i128>) -> Self {
        let labels = labels
            .iter()
            .map(|&(name, text)| (name, text.to_owned()))
            .collect();
        Self {
            suffix,
            labels,
            value: value.into(),
            exact_value: None,
        }
    }

    fn of_seconds(suffix: &'static str, labels: &Labels<'_>, seconds: f64) -> Self {
        Self {
            exact_value: Some(seconds),
            ..Self::new(suffix, labels, seconds as i128)
        }
    }
}

type Labels<'a> = [(&'static str, &'a str)];

impl MetricFamily {
    /// Adds a sample to this metric. `labels` holds pairs of a label's name and its value.
    fn add_sample(&mut self, labels: &Labels<'_>, value: impl Into<i128>) {
        self.samples.push(MetricSample::new("", labels, value));
    }

    /// Adds the samples of one histogram, of the time that `calls` took.
    fn add_latency_histogram(&mut self, labels: &Labels<'_>, calls: &CallTotals) {
        self.kind = "histogram";
        let buckets = calls
            .requests_within_seconds
            .iter()
            .map(|&(limit, count)| (limit.to_string(), count));
        for (limit, count) in buckets.chain([("+Inf".to_owned(), calls.requests)]) {
            self.samples.push(MetricSample::new(
                "_bucket",
                &[labels, &[("le", &limit)]].concat(),
                count,
            ));
        }
        self.samples
            .push(MetricSample::of_seconds("_sum", labels, calls.seconds));
        self.samples
            .push(MetricSample::new("_count", labels, calls.requests));
    }
}

impl Metrics {
    /// Collects the metrics of `store`. If the store's metadata is lost, this does not fail, but
    /// returns only the health and the number of disks that may still fail, so that monitoring can
    /// alert on them.
    pub fn collect(store: &Store, observer: &mut dyn Observer) -> lrcfs::Result<Self> {
        let mut request = Status::default();
        request.is_quick = true;
        request.max_lost_files = Some(0);
        let status = match store.status_with(&request, observer) {
            Err(error) if error.kind() == ErrorKind::Lost => {
                return Ok(Self::new(Health::Lost, None));
            }
            other => other?,
        };
        let mut metrics = Self::new(status.verdict.health, status.verdict.failure_margin);
        metrics.add_store_metrics(&status);
        metrics.add_scrub_and_repair_metrics(&status);
        metrics.add_folder_metrics(&status);
        metrics.add_replication_metrics(&status);
        status
            .disks
            .iter()
            .for_each(|disk| metrics.add_disk_metrics(disk));
        // A daemon of an older release has no such totals, and the other metrics are still of use.
        if status.mount.is_some()
            && let Ok(io) = store.io_totals(observer)
        {
            metrics.add_io_metrics(&io);
        }
        Ok(metrics)
    }

    /// Creates the two metrics that are always reported: the store's health, and `margin`, which is
    /// how many more disks may fail, or `None` if too many already have.
    fn new(health: Health, margin: Option<usize>) -> Self {
        let metrics = BTreeMap::new();
        let mut all = Self { health, metrics };
        for state in [Health::Healthy, Health::Degraded, Health::Lost] {
            all.get_or_create_family("health", "1 for the health that the store is in.")
                .add_sample(&[("state", &state.to_string())], state == health);
        }
        all.get_or_create_family(
            "failure_margin",
            "How many more disks may fail; -1 if too many have.",
        )
        .add_sample(&[], margin.map_or(-1, |margin| margin as i64));
        all
    }

    /// Returns the Prometheus metric `lrcfs_{name}`, and creates it if it is new. A name that ends
    /// in `_total` is a counter, and any other is a gauge.
    fn get_or_create_family(&mut self, name: &str, help: &'static str) -> &mut MetricFamily {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let samples = Vec::new();
        let entry = self.metrics.entry(format!("lrcfs_{name}"));
        entry.or_insert(MetricFamily {
            kind,
            help,
            samples,
        })
    }

    /// Adds the metrics that describe the store as a whole, such as its space and lost files.
    fn add_store_metrics(&mut self, status: &StatusReport) {
        self.get_or_create_family("store_info", "The store's folder and id.")
            .add_sample(&[("store", &status.store), ("id", &status.store_id)], 1);
        self.get_or_create_family("mounted", "1 if the store is mounted.")
            .add_sample(&[], status.mount.is_some());
        self.get_or_create_family("lost_files", "Files that cannot be read.")
            .add_sample(&[], status.verdict.lost_file_count);
        self.get_or_create_family(
            "weak_segments",
            "Segments of data that lack some of their redundancy.",
        )
        .add_sample(&[], status.weak_segments as u64);
        self.get_or_create_family(
            "warnings",
            "Warnings in status, such as about background work or the settings.",
        )
        .add_sample(&[], status.warnings.len() as u64);
        self.get_or_create_family("size_bytes", "The store's capacity for files.")
            .add_sample(&[], status.space.total_bytes);
        self.get_or_create_family("live_bytes", "The space that files use.")
            .add_sample(&[], status.space.live_bytes);
        self.get_or_create_family("snapshot_bytes", "The space that only snapshots use.")
            .add_sample(&[], status.space.snapshot_bytes);
        self.get_or_create_family(
            "reserved_bytes",
            "The space that programs have reserved for files.",
        )
        .add_sample(&[], status.space.reserved_bytes);
        self.get_or_create_family("free_bytes", "The space left for files.")
            .add_sample(&[], status.space.free_bytes);
        self.get_or_create_family("reclaimable_bytes", "Deleted data still on the disks.")
            .add_sample(&[], status.space.reclaimable_bytes);
        self.get_or_create_family(
            "uncompressed_bytes",
            "The data of files and snapshots, as it was written.",
        )
        .add_sample(&[], status.uncompressed_bytes);
        self.get_or_create_family("compressed_bytes", "The same data once it is compressed.")
            .add_sample(&[], status.compressed_bytes);
        self.get_or_create_family("snapshots", "How many snapshots there are.")
            .add_sample(&[], status.snapshots as u64);
        self.get_or_create_family(
            "stranded_bytes",
            "Free space that cannot be used because the disks are uneven.",
        )
        .add_sample(&[], status.space.stranded_bytes);
        self.get_or_create_family(
            "domain_margin",
            "How many more whole domains may fail; -1 if data is lost.",
        )
        .add_sample(&[], status.domain_margin.map_or(-1, |margin| margin as i64));
    }

    /// Adds the usage and the quota of each folder that has a policy.
    fn add_folder_metrics(&mut self, status: &StatusReport) {
        // Prometheus rejects a repeated series, and two odd names can be escaped to the same text.
        let mut seen = BTreeSet::new();
        for folder in status
            .folders
            .iter()
            .filter(|folder| seen.insert(lrcfs::printable(&folder.path)))
        {
            let labels = [("path", folder.path.as_str())];
            self.get_or_create_family(
                "folder_used_bytes",
                "What counts towards the folder's quota.",
            )
            .add_sample(&labels, folder.used_bytes);
            if let Some(quota) = folder.quota_bytes {
                self.get_or_create_family(
                    "folder_quota_bytes",
                    "The quota of each folder that has one.",
                )
                .add_sample(&labels, quota);
            }
        }
    }

    /// Adds the metrics for the time since the last scrub, and for the repairs made so far. Repairs
    /// that read only one local group of disks ("local") are counted apart from the others
    /// ("global").
    fn add_scrub_and_repair_metrics(&mut self, status: &StatusReport) {
        if let Some(scrub) = status.last_scrub {
            self.get_or_create_family("scrub_age_seconds", "Time since the last full scrub ended.")
                .add_sample(&[], seconds_since(scrub.ended));
        }
        let repairs = status.repairs;
        for (kind, repairs) in [("local", repairs.local), ("global", repairs.global)] {
            self.get_or_create_family("repairs_total", "Stripes decoded since the mount.")
                .add_sample(&[("kind", kind)], repairs.count);
            self.get_or_create_family(
                "repair_read_bytes_total",
                "Bytes that repairs decoded from.",
            )
            .add_sample(&[("kind", kind)], repairs.read_bytes);
        }
    }

    fn add_replication_metrics(&mut self, status: &StatusReport) {
        self.get_or_create_family("is_replica", "1 if the store is a replica.")
            .add_sample(&[], status.source.is_some());
        if let Some(time) = status
            .source
            .as_ref()
            .and_then(|source| source.last_transfer)
        {
            self.get_or_create_family(
                "received_age_seconds",
                "Time since the last transfer to this replica.",
            )
            .add_sample(&[], seconds_since(time));
        }
        for replica in &status.replicas {
            let labels = [
                ("destination", &replica.destination[..]),
                ("id", &replica.store_id),
            ];
            self.get_or_create_family(
                "replication_failed",
                "1 if the latest transfer to a replica failed.",
            )
            .add_sample(&labels, replica.failure.is_some());
            if let Some(time) = replica.last_transfer {
                self.get_or_create_family(
                    "replication_age_seconds",
                    "Time since the last transfer to a replica.",
                )
                .add_sample(&labels, seconds_since(time));
            }
        }
    }

    /// Adds the figures that `iostat` shows, for the mount and for each disk.
    fn add_io_metrics(&mut self, io: &IoReport) {
        if let Some(mount) = &io.mount {
            self.add_io_totals("mount", &[], mount);
            self.get_or_create_family("mount_io_seconds", IO_SECONDS_HELP)
                .add_latency_histogram(&[("kind", "other")], &mount.other);
        }
        for disk in &io.disks {
            let shard = disk.shard.to_string();
            let labels = [("shard", shard.as_str())];
            self.add_io_totals("disk", &labels, &disk.totals);
            self.get_or_create_family(
                "disk_oldest_call_seconds",
                "How long the disk's oldest unfinished call has taken.",
            )
            .samples
            .push(MetricSample::of_seconds(
                "",
                &labels,
                disk.oldest_call_seconds,
            ));
        }
    }

    /// Adds the reads, writes and syncs of `subject`, which is "mount" or "disk".
    fn add_io_totals(&mut self, subject: &str, labels: &Labels<'_>, totals: &IoTotals) {
        for (kind, calls) in [
            ("read", &totals.read),
            ("write", &totals.write),
            ("sync", &totals.sync),
        ] {
            let labels = [labels, &[("kind", kind)]].concat();
            self.get_or_create_family(&format!("{subject}_io_seconds"), IO_SECONDS_HELP)
                .add_latency_histogram(&labels, calls);
            if kind != "sync" {
                self.get_or_create_family(
                    &format!("{subject}_io_bytes_total"),
                    "Bytes transferred since the mount.",
                )
                .add_sample(&labels, calls.bytes);
            }
        }
    }

    /// Adds the metrics of one disk, each labelled with the disk's shard number.
    fn add_disk_metrics(&mut self, disk: &DiskStatus) {
        let number = disk.shard.to_string();
        let shard = ("shard", number.as_str());
        let path = ("path", disk.path.as_deref().unwrap_or_default());
        let state = disk.state.to_string().replace(' ', "_");
        self.get_or_create_family("disk_info", "Each disk's folder and state.")
            .add_sample(&[shard, path, ("state", &state)], 1);
        if let Some(domain) = &disk.domain {
            self.get_or_create_family("disk_domain_info", "The domain of each disk that has one.")
                .add_sample(&[shard, ("domain", domain)], 1);
        }
        self.get_or_create_family(
            "disk_used_bytes",
            "The data and parity that belong on the disk.",
        )
        .add_sample(&[shard], disk.used_bytes);
        self.get_or_create_family("disk_ok", "1 if the disk has no known problem.")
            .add_sample(&[shard], disk.state == DiskState::Ok);
        self.get_or_create_family(
            "disk_missing_bytes",
            "What the disk should hold and does not.",
        )
        .add_sample(&[shard], disk.missing_bytes);
        if let Some((size, free)) = disk.total_bytes.zip(disk.free_bytes) {
            self.get_or_create_family("disk_size_bytes", "The size of the disk's filesystem.")
                .add_sample(&[shard], size);
            self.get_or_create_family(
                "disk_free_bytes",
                "The free space on the disk's filesystem.",
            )
            .add_sample(&[shard], free);
        }
        let errors = self.get_or_create_family(
            "disk_errors_total",
            "Errors since the disk joined, or since `clear`.",
        );
        errors.add_sample(&[shard, ("kind", "read")], disk.read_errors);
        errors.add_sample(&[shard, ("kind", "write")], disk.write_errors);
        errors.add_sample(&[shard, ("kind", "checksum")], disk.checksum_errors);
        if let Some(traffic) = disk.bucket {
            let requests =
                self.get_or_create_family("bucket_requests_total", "Requests since the mount.");
            requests.add_sample(&[shard, ("kind", "get")], traffic.gets);
            requests.add_sample(&[shard, ("kind", "put")], traffic.puts);
            requests.add_sample(&[shard, ("kind", "list")], traffic.lists);
            requests.add_sample(&[shard, ("kind", "delete")], traffic.deletes);
            self.get_or_create_family("bucket_failures_total", "Requests that failed.")
                .add_sample(&[shard], traffic.failures);
            let bytes = self
                .get_or_create_family("bucket_bytes_total", "Bytes of objects since the mount.");
            bytes.add_sample(&[shard, ("direction", "sent")], traffic.sent_bytes);
            bytes.add_sample(&[shard, ("direction", "received")], traffic.received_bytes);
        }
    }
}

impl Report for Metrics {
    fn write_text(&self, out: &mut ReportText) {
        for (name, family) in &self.metrics {
            out.append_line(format!("# HELP {name} {}", family.help));
            out.append_line(format!("# TYPE {name} {}", family.kind));
            for MetricSample {
                suffix,
                labels,
                value,
                exact_value,
            } in &family.samples
            {
                let value = exact_value.map_or(value.to_string(), |exact| exact.to_string());
                // Append to the text directly, not with `out.append_line`, which would escape the
                // labels a second time.
                out.text += &format!("{name}{suffix}{} {value}\n", format_labels(labels));
            }
        }
    }

    fn exit_code(&self) -> u8 {
        0
    }
}

/// Formats labels as Prometheus does, as in `{kind="read",shard="3"}`, with their values escaped.
/// Returns an empty string if there are no labels.
fn format_labels(labels: &BTreeMap<&str, String>) -> String {
    if labels.is_empty() {
        return String::new();
    }
    let pair = |(name, text): (_, &String)| {
        let text = lrcfs::printable(text)
            .replace('\\', r"\\")
            .replace('"', "\\\"");
        format!("{name}=\"{text}\"")
    };
    let pairs: Vec<_> = labels.iter().map(pair).collect();
    format!("{{{}}}", pairs.join(","))
}
