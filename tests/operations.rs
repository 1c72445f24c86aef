//! Tests that the commands in `docs/operations.md` do what the page says, each in the situation
//! that its section describes.

use std::fs;

use crate::common::*;

const PAGE: &str = include_str!("../docs/operations.md");
const INTRODUCTION: &str = "# Operations";

/// The mounted store that the page's introduction creates. The page's `/srv` and `/mnt` are mapped
/// into a scratch folder.
struct ExampleStore(Store);

impl ExampleStore {
    fn new() -> Self {
        let example = Self(Store::uninitialized());
        example.follow(INTRODUCTION);
        fs::write(
            example.0.scratch_path("files/report.pdf"),
            report_contents(),
        )
        .unwrap();
        sync(&example.0.scratch_path("files"));
        example
    }

    /// Runs each line of the `sh` blocks in the section `heading`, and asserts its exit status.
    #[track_caller]
    fn follow(&self, heading: &str) {
        let section = PAGE
            .split("\n## ")
            .find(|section| section.starts_with(heading));
        let blocks = section.expect(heading).split("```sh\n").skip(1);
        let lines = blocks.flat_map(|block| block.lines().take_while(|&line| line != "```"));
        let lines: Vec<_> = lines.collect();
        assert!(!lines.is_empty(), "no commands under {heading}");
        for line in lines {
            let status = line.split_once("# exits ").map_or("0", |(_, code)| code);
            let output = self.shell(line);
            assert_eq!(output.status, status.parse().ok(), "{line}\n{output:?}");
        }
    }

    /// Runs one command line from the page, with its paths mapped into the scratch folder.
    fn shell(&self, line: &str) -> ProgramOutput {
        let line = line.replace(" /srv/", " ./").replace(" /mnt/", " ./mnt/");
        let script = format!(r#"PATH="${{0%/*}}:$PATH"; {line}"#);
        self.0.run("bash", ["-c", &script, LRCFS])
    }

    fn unmount(&self) {
        self.0.admin("unmount", &[]).exits(0);
    }

    /// Unmounts the store and destroys these disks. A file takes each folder's place, so that
    /// healing cannot recreate the folder.
    fn destroy_disks(&self, disks: &[usize]) {
        self.unmount();
        for disk in disks {
            let folder = self.0.scratch_path(&format!("mnt/d{disk}"));
            fs::remove_dir_all(&folder).unwrap();
            fs::write(folder, "").unwrap();
        }
    }

    /// Asserts that the store is healthy, has a code with this n and k, and still holds the test
    /// file.
    #[track_caller]
    fn assert_healthy_with_code(&self, n: usize, k: usize) {
        let status = self.0.admin("status", &["--json"]).exits(0).json();
        assert_eq!([&status["code"]["n"], &status["code"]["k"]], [n, k]);
        self.unmount();
        self.shell("lrcfs -o ro /srv/store /srv/files").exits(0);
        assert!(fs::read(self.0.scratch_path("files/report.pdf")).unwrap() == report_contents());
        self.unmount();
    }
}

fn report_contents() -> Vec<u8> {
    random_bytes(1, 3_000_000)
}

#[test]
fn every_section_has_a_test() {
    let tests = include_str!("operations.rs");
    for heading in PAGE.lines().filter_map(|line| line.strip_prefix("## ")) {
        assert!(tests.contains(&format!("follow({heading:?})")), "{heading}");
    }
}

#[test]
fn a_disk_died() {
    let example = ExampleStore::new();
    example.destroy_disks(&[3]);
    example.shell("lrcfs /srv/store /srv/files").exits(0);
    example.follow("A disk died");
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn a_disk_is_failing() {
    let example = ExampleStore::new();
    example.follow("A disk is failing");
    fs::remove_dir_all(example.0.scratch_path("mnt/d3")).unwrap();
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn a_file_was_deleted() {
    let example = ExampleStore::new();
    example.follow("I deleted or overwrote something");
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn more_space() {
    let example = ExampleStore::new();
    example.follow("I need more space");
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn fewer_disks_and_more_protection() {
    let example = ExampleStore::new();
    example.follow("I want fewer disks, or more protection");
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn the_machine_died() {
    let example = ExampleStore::new();
    example.unmount();
    fs::rename(&example.0.path, example.0.scratch_path("gone")).unwrap();
    fs::remove_dir(example.0.scratch_path("files")).unwrap();
    example.follow("The machine died");
    assert!(fs::read(example.0.scratch_path("rescued/report.pdf")).unwrap() == report_contents());
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn too_many_disks_are_gone() {
    let example = ExampleStore::new();
    let found = example.0.admin("locate", &["/report.pdf", "--json"]).json();
    let group = found["stripes"][0]["groups"][0].as_array().unwrap();
    let lost = Vec::from_iter(
        group[..4]
            .iter()
            .map(|shard| shard.as_u64().unwrap() as usize),
    );
    example.destroy_disks(&lost);
    example.follow("Too many disks are gone");
    for &shard in &lost {
        let line = format!("lrcfs-admin replace /srv/store --shard {shard} /mnt/new{shard}");
        example
            .shell(&line)
            .exits(if shard != lost[3] { 3 } else { 0 });
    }
}

#[test]
fn several_machines() {
    let example = ExampleStore::new();
    example.shell("mkdir /mnt/{ash,elm,fir,oak}").exits(0);
    example.follow("My disks are on several machines");
    fs::remove_dir_all(example.0.scratch_path("mnt/elm")).unwrap();
    example.shell("lrcfs-admin status /srv/spread").exits(3);
    example.unmount();
}

#[test]
fn import_takes_a_folder_that_has_lost_only_its_settings() {
    let example = ExampleStore::new();
    example.unmount();
    fs::remove_file(example.0.path.join("lrcfs.toml")).unwrap();
    example.follow("The machine died");
    example.assert_healthy_with_code(12, 8);
}

#[test]
fn import_takes_a_disk_with_no_label_and_says_how_to_bring_in_one_that_was_left_out() {
    let (mut store, wanted) = Store::with_test_tree();
    fs::write(store.shard_path(1).join("label"), "").unwrap();
    fs::remove_file(store.shard_path(2).join("label")).unwrap();
    // Leave the settings as an interrupted import would.
    fs::rename(
        store.path.join("lrcfs.toml"),
        store.path.join("lrcfs.toml.new"),
    )
    .unwrap();
    fs::rename(store.shard_path(11), store.scratch_path("away")).unwrap();
    let disks = Vec::from_iter((0..11).map(|shard| format!("--disk=store/shard-{shard:02}")));
    let disks = Vec::from_iter(disks.iter().map(String::as_str));
    let report = store.admin("import", &disks).exits(3).out;
    assert!(report.contains("--shard 11 DIR"), "{report}");
    assert!(report.contains("lrcfs-admin online"), "{report}");
    store.admin("online", &["--shard", "11", "away"]);
    store.admin("scrub", &[]).exits(0);
    store.assert_holds(&wanted);
}

#[test]
fn a_disk_must_be_moved() {
    let example = ExampleStore::new();
    example.follow("A disk must be unmounted or moved");
    example.assert_healthy_with_code(12, 8);
}
